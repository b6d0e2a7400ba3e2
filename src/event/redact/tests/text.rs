//! Tests of running text: what must go, and what must stay.

use super::*;

#[track_caller]
fn assert_becomes(text: &str, clean: &str) {
    let rules = Redactor::default();
    assert_eq!(rules.text(text).as_deref(), Some(clean), "{text}");
    assert_eq!(rules.text(clean), None, "{clean}");
}

/// Examples by the name of their row. The secret stands between `«` and `»`. Each `§` is eight random-looking
/// characters, so that secret scanners find nothing in this file.
const EXAMPLES: &[(&str, &[&str])] = &[
    (
        "Slack webhook",
        &[
            "https://hooks.slack.com/services/«T0/B0/§§§»",
            r"https:\/\/hooks.slack.com\/services\/«T0\/B0\/§§§»",
            "url: /services/«T0000000/B0000000/§§§»",
        ],
    ),
    ("Discord webhook", &["https://discord.com/api/webhooks/123456789012/«§§-§§»?wait=true"]),
    ("Teams webhook", &["https://a.webhook.office.com/webhookb2/a@b/IncomingWebhook/«§§/§-§»"]),
    (
        "Mattermost, Zapier or Lark webhook",
        &["/hooks/«abcdefghijklm0123456789abc»", "/hooks/catch/12/«§»/", "/bot/v2/hook/«§-§-§»"],
    ),
    ("Telegram bot token", &["https://api.telegram.org/bot123456789:«§§§§»/getMe"]),
    ("Telegram bot token, alone", &["123456789:«AA§§§§»"]),
    ("Slack token", &["«xoxb-1-2-§§».", "«xapp-1-§§»"]),
    ("Discord bot token", &["Bot «§§§.§.§§§»"]),
    ("signed URL", &["/a?X-Amz-Expires=60&X-Amz-Signature=«§§§»&b=1", "?sv=1&sig=«§%2B§%3D»", "?Signature=«§~§__»"]),
    ("key or code parameter", &["/geocode?address=x&key=«§§§»&b=1", "/callback?code=«§§»", "%3Fkey%3D«§§»"]),
    ("MySQL DSN", &["app:«p@ss»@tcp(db:3306)/shop"]),
    ("Oracle connection string", &["jdbc:oracle:thin:app/«tiger»@db:1521/x"]),
    (
        "SQL password",
        &[
            "CREATE USER a IDENTIFIED BY '«a b»';",
            "ALTER ROLE a WITH PASSWORD '«a»'",
            r#"alter user a identified by "«a»""#,
            "ALTER USER a IDENTIFIED BY «tiger22» ACCOUNT UNLOCK",
        ],
    ),
    (
        "Redis AUTH, quoted",
        &[
            r#"sent "AUTH" "«abc»""#,
            r#"[\"AUTH\",\"«abc»\"]"#,
            "('AUTH', '«app', 'abc»')",
            "ERR unknown command `AUTH`, with args beginning with: `«abc»`,",
            "ERR unknown command 'HELLO', with args beginning with: '3' 'AUTH' '«default' 'abc»'",
            "{ name: 'auth', args: [ '«abc»' ] }",
            "(b'AUTH', b'«abc»')",
            "Connector.php(87): Redis->auth('«abc»')",
        ],
    ),
    (
        "Redis AUTH in a pipeline or on the wire",
        &[
            "Command # 1 (AUTH «app abc») of pipeline",
            r"*2\r\n$4\r\nAUTH\r\n$3\r\n«abc»\r\n",
            "command: (AUTH), promise: Future@1[Not completed], params: [«abc»]",
            "*3\r\n$4\r\nAUTH\r\n$3\r\napp\r\n$3\r\n«abc»\r\n",
        ],
    ),
    ("Redis AUTH or redis-cli", &["AUTH «hunter22»", "redis-cli -h cache -a «hunter22» ping"]),
    (
        "Redis AUTH with a user, or a new password",
        &[
            "CONFIG SET requirepass «§»",
            "ACL SETUSER app on >«§» ~*",
            "AUTH2 app «§»",
            "HELLO 3 AUTH default «§»",
            "AUTH PLAIN «§§=»",
        ],
    ),
    ("Redis auth", &["[auth default «§§»]", "['auth', 'app', '«§§»']", "client.auth('«§§»')"]),
    (
        "password hash with dollar signs",
        &[
            "(Kim,«$2y$10$§§.§/§»,1)",
            r"«$2a$12$§\/§§»",
            "{bcrypt}«$2b$04$§§§»",
            "«bcrypt_sha256$$2b$12$§§§»",
            "'«$argon2id$v=19$m=65536,t=3,p=4$§$§+§»'",
            "«argon2$argon2i$v=19$m=512,t=2,p=2$§$§§»",
            "«$scrypt$ln=16,r=8,p=1$§$§§»",
            "«$pbkdf2-sha256$29000$§$§§»",
            "«pbkdf2_sha256$600000$§$§§=»",
            "«pbkdf2:sha256:600000$§$§§»",
            "«scrypt:32768:8:1$§$§§»",
            "«SCRAM-SHA-256$4096:§==$§§=:§§=»",
            "«sha1$§$§§»",
            "root:«$6$rounds=5000$§$§§§»:19000",
            "«$y$j9T$§$§§»",
            "«$P$B§§§»",
            "«$apr1$§$§§»",
        ],
    ),
    (
        "password hash with a scheme",
        &[
            "{SSHA}«§§§=»",
            "{pbkdf2}«§§§»",
            "hash=«%242y%2410%24§§§»&a=1",
            "«AQAAAAIAAYagAAAAE§§§§==»",
            "«md5780097be05cccf3e30ef3f90ad0c4cf9»",
        ],
    ),
    ("MySQL password hash", &["'«*780097BE05CCCF3E30EF3F90AD0C4CF9A085BE22»'"]),
    ("password option", &["psql --db-password «§» --host db"]),
    ("mysql password", &["mysql -u root --port 1 -p«abc» shop"]),
    (
        "XML attribute or element",
        &[r#"<add key="ApiKey" value="«abc»"/>"#, r#"<a:Password Type="b">«abc»</a:Password>"#],
    ),
    ("key in a sentence", &["API key «§§§» is invalid", "the token '«§§»'."]),
    ("curl user", &["curl -s -u app:«abc» https://example.com"]),
    ("bearer token", &["Bearer «§.§»", "bearer «abcdefghijklmnopq»."]),
    ("basic credentials", &["Basic «YXBwOmFiYw==»"]),
    ("JWT", &["«eyJ§.eyJ§.§-§».", "%20«eyJ§..§.§.§§»", "«eyJ§.eyJ§»…"]),
    (
        "PEM private key",
        &[
            "-----BEGIN RSA PRIVATE¦ KEY-----«\nProc-Type: 4,ENCRYPTED\n\n§§§\nab==\n»-----END RSA PRIVATE KEY-----",
            "-----BEGIN PRIVATE¦ KEY-----«\\n§§§\\n§§»",
        ],
    ),
    ("AWS access key", &["«AKIA¦0123456789ABCDEF»", "«ASIA¦0123456789ABCDEF»"]),
    ("Google key", &["«AIza§§§§»", "«ya29.§§§»", "«GOCSPX-§§§»"]),
    ("Azure client secret", &["«abc8Q~§§§§»"]),
    ("DigitalOcean, Docker or Vault token", &["«dop_v1_§§§§§»", "«dckr_pat_§§§»", "«hvs.§§§»"]),
    ("GitHub token", &["«ghp_§§§§»", "\\n«ghs_§§§§»", "«github_pat_§§_§§»"]),
    ("GitLab or Atlassian token", &["«glpat-§§§»", "«glrt-§§§»", "«ATATT§§§§»"]),
    ("Mailgun key", &["«key-§§§§»"]),
    ("npm or PyPI token", &["«npm_§§§§§»", "«pypi-AgE§§§§§»"]),
    (
        "Stripe, Square or Shopify key",
        &["«sk_live_§§§»", "«rk_test_§§»", "«whsec_§§§»", "«sq0atp-§§§»", "«shpat_§§§§»"],
    ),
    ("SendGrid, OpenAI, Anthropic or Hugging Face key", &["«SG.§§.§§§»", "«sk-§§§§»", "«sk-ant-§-§§»", "«hf_§§§§»"]),
    ("Sentry, Grafana or New Relic token", &["«sntrys_§§§§»", "«glsa_§§§§»", "«NRAK-¦0123456789ABCDEFGHIJKLMNOPQ»"]),
];

/// An example's text, and that text with its secrets redacted. A `¦` only splits what a scanner would match.
fn expand(example: &str) -> (String, String) {
    let example = example.replace('§', "Planted7").replace('¦', "");
    (example.replace(['«', '»'], ""), example.split(['«', '»']).step_by(2).collect::<Vec<_>>().join(REDACTED))
}

/// Checks that what stands between `«` and `»` goes, and that nothing else does.
#[track_caller]
pub(super) fn check(examples: &[&str]) {
    let rules = Redactor::default();
    let wrong = examples.iter().map(|example| expand(example)).filter_map(|(text, clean)| {
        let found = rules.text(&text).unwrap_or_else(|| text.clone());
        (found != clean).then(|| format!("{text}\n  became {found}"))
    });
    let wrong = wrong.collect::<Vec<_>>().join("\n");
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn each_shape_is_found_and_the_text_around_it_stays() {
    assert_eq!(
        SHAPES.each_ref().map(|shape| shape.name)[..],
        EXAMPLES.iter().map(|(name, _)| *name).collect::<Vec<_>>()
    );
    for (bit, (name, examples)) in EXAMPLES.iter().enumerate() {
        for example in *examples {
            let (text, clean) = expand(&format!("größe {example} failed"));
            assert!(
                Redactor::default().hints(&text).has(bit) && SHAPES[bit].find(&text).count() == 1,
                "{name}: {text}"
            );
            assert_becomes(&text, &clean);
        }
    }
}

#[test]
fn named_values_go() {
    for (text, clean) in [
        ("dial postgres://app:p@ss@db:5432/x failed", "dial postgres://db:5432/x failed"),
        ("redis://app:pa/ss@cache/0", "redis://cache/0"),
        ("https://h/p?a=1&access_token=abc&b=2", "https://h/p?a=1&access_token=[redacted]&b=2"),
        ("user%5Bpassword%5D=abc&n=1", "user%5Bpassword%5D=[redacted]&n=1"),
        (r#"{"password": "a\"b", "n": 1}"#, r#"{"password": "[redacted]", "n": 1}"#),
        (r#"{\"apiKey\":\"é\"}"#, r#"{\"apiKey\":\"[redacted]\"}"#),
        (r#"{"cookies":{"a":["b"]},"n":1}"#, r#"{"cookies":[redacted],"n":1}"#),
        ("{'secret': 12345, :token=>\"abc\"}", "{'secret': [redacted], :token=>\"[redacted]\"}"),
        ("Authorization: Basic YTpi\nAccept: */*", "Authorization: [redacted]\nAccept: */*"),
        ("Cookie: a=1; b=2", "Cookie: [redacted]"),
        ("X-Api-Key: 4f9d2c71", "X-Api-Key: [redacted]"),
        ("{Authorization=Bearer abc}", "{Authorization=[redacted]"),
        ("Authorization:ApiKey 4f9d2c71", "Authorization:[redacted]"),
        ("Cookie=a=1; sid=2", "Cookie=[redacted]"),
        ("postgres://app:9aB/x@db/x", "postgres://db/x"),
        ("login(password=b'abc', pwd  =  'abc')", "login(password=b'[redacted]', pwd  =  '[redacted]')"),
        ("map[password:4f9d2c71 n:1]", "map[password:[redacted] n:1]"),
        ("<a><password>abc</password></a>", "<a><password>[redacted]</password></a>"),
        ("?next=%2Fcb%3Ftoken%3Dabc&n=1", "?next=%2Fcb%3Ftoken%3D[redacted]&n=1"),
        ("sent Bearer eyJhbGciOi.J9 twice", "sent Bearer [redacted] twice"),
    ] {
        assert_becomes(text, clean);
    }
    for example in [
        "AccountName=shop;AccountKey=«§§==»;EndpointSuffix=example.net",
        "Server=db;User Id=app;Password=«a b»;Encrypt=true",
        "Driver=x;Pwd=«{a;b}»;Port=1",
        "host=db password=«abc» sslmode=require",
        "User(name=a, password=«abc», age=3)",
        "Login(token=«abc»)",
        "[user=a, token=«abc»]",
        "{ user: 'a', token: '«abc»' }",
        "{user: a, password: «abc»}",
        "db:\n  password: «abc»\n  port: 1",
        "Invalid API key: «780097be05cccf3e30ef3f90»",
        "rejected key=«§§§» today",
        "password = «hunter22»",
        "Invalid token: «§§».",
        "Invalid token: '«§§»'",
        "bad 'password': «hunter22»",
        "{\"db password\": «1234», \"n\": 1}",
        "Field error in object 'user' on field 'password': rejected value [«abc»]; codes",
        "STRIPE_KEY=«§§§» DB_HOST=db",
        "key=«§§§»&a=1",
        "token=«sk_live_§§-more» a",
    ] {
        let (text, clean) = expand(example);
        assert_becomes(&text, &clean);
    }
}

#[test]
fn colour_codes_hide_nothing() {
    for (text, clean) in [
        ("\x1b[36mpassword\x1b[0m=\x1b[1mabc\x1b[0m failed", "password=[redacted] failed"),
        ("to\x1b[01;31m\x1b[Kken\x1b[m\x1b[K=abc", "token=[redacted]"),
        ("{ secret: \x1b[32m'abc'\x1b[39m }", "{ secret: '[redacted]' }"),
        (r"\u001b[2mapi_key\u001b[0m=abc \x1b[2mpwd\x1b[0m=abc", "api_key=[redacted] pwd=[redacted]"),
        (
            "\x1b[1mapi_key\x1b(B\x1b[m=abc #033[1mpwd#033[0m=abc ^[[1msecret^[[0m=abc",
            "api_key=[redacted] pwd=[redacted] secret=[redacted]",
        ),
        ("Bearer \x1b[1mPlanted7", "Bearer [redacted]"),
    ] {
        assert_becomes(text, clean);
    }
    assert_eq!(Redactor::default().text("invalid token: \x1b[31mexpired\x1b[0m"), None);
    assert_eq!(Redactor::default().sensitivity("\x1b[1mapi_k\x1b[0mey"), Sensitivity::Always);
}

#[test]
fn rules_that_overlap_leave_nothing_behind() {
    for example in [
        "private_key=-----BEGIN PRIVATE¦ KEY-----\n«§§§»\n-----END",
        "https://a:«ghp_§§§§»@example.com/a",
        "token=Bearer «§§»",
    ] {
        let clean = Redactor::default().text(&expand(example).0).unwrap();
        assert!(!clean.contains("Planted"), "{clean}");
    }
}

#[test]
fn prose_stays() {
    let changed: Vec<_> = [
        "SyntaxError: Unexpected token: '<'",
        "invalid_token: The access token expired",
        "Auth::TokenError: 20260314 is past",
        "auth_token.rb:123456:in `check'",
        "ActionController::InvalidAuthenticityToken: ActionController::InvalidAuthenticityToken",
        "Failed to refresh token: java.net.SocketTimeoutException",
        "failed to get token: https://login.example.com/oauth2",
        "authorization: denied for this user",
        "Vec<Token> is not <Secret>",
        "webpack://@acme/web/a.js file://C:/app/@babel/x.js",
        "if token == expected",
        "Bearer token is missing",
        "https://example.com:8443/@scope/pkg?max_tokens=5&to=a@example.com",
        r#"Post "https://login.example.com/oauth/token": dial tcp 192.0.2.7:443: i/o timeout"#,
        r#"Get "https://vault.example.com/v1/secret": 503 Service Unavailable"#,
        r#"Post "https://example.com/token": EOF"#,
        "Error creating bean with name 'jwtDecoder': Invocation of init method failed",
        "Error creating bean with name 'passwordEncoder': Unsatisfied dependency",
        "Could not load Shop.Core, Version=4.0.0.0, Culture=neutral, PublicKeyToken=b77a5c561934e089",
        "failed to get token: oauth2: cannot fetch token: 401 Unauthorized",
        "failed to refresh credentials: EC2RoleRequestError: no EC2 instance role found",
        "Failed to refresh token: AADSTS700082: The refresh token has expired",
        "Failed to fetch token: status=503",
        "fetch(url, { credentials: 'same-origin' })",
        "password=${DB_PASSWORD} was not expanded",
        "secret shop-db-7f9c8d6b5a4e3210 not found in cache-key-780097be05cccf3e30ef3f90ad0c4cf9",
        "cannot read secret: /run/secrets/db1 is missing",
        "invalid token: base64 decoding failed",
        "get token: 192.0.2.7:8200 refused the connection",
        "expired token: 2026-03-14T09:26:53Z",
        "Invalid token: signature has expired",
        "missing authorization: token is required",
        "Validation failed: email: invalid, password: required",
        "password: must be at least 8 characters",
        "{'password': None, 'token_type': 'Bearer'}",
        "KeyError: 'access_token'",
        "TokenExpiredError: jwt expired",
        "Cannot read properties of undefined (reading 'token')",
        "GET /me?token=undefined returned 401",
        "SELECT * FROM users WHERE token=$1 AND password=?",
        "token = hashlib.sha256(seed)",
        "FATAL: password authentication failed for user \"app\"",
        "Access denied for user 'app'@'192.0.2.7' (using password: YES)",
        "Duplicate entry for key 'PRIMARY' at commit 780097be05cccf3e30ef3f90ad0c4cf9a085be22",
        "cache miss key=780097be05cccf3e30ef3f90ad0c4cf9a085be22 cache_key=780097be05cccf3e30ef3f90",
        "GET /files?key=uploads/780097be05cccf3e30ef.png&code=INVALID_REQUEST_PARAMETER",
        "WWW-Authenticate: Bearer authorization_uri=\"https://example.com\"",
        "Basic authentication is required",
        "the key must be between -----BEGIN PRIVATE KEY----- and -----END PRIVATE KEY-----",
        "the option --password requires an argument",
        "at keyJohnsonFactory.createInstance.apply (task-scheduler-with-a-very-long-name.js:1:2)",
        "npm_package_dependencies_typescript is not set in region ASIA",
        "NOAUTH Authentication required",
        "ERR AUTH <password> called without any password configured for the default user",
        "ERR Client sent AUTH, but no password is set",
        "ERR wrong number of arguments for 'auth' command",
        "AUTH failed: WRONGPASS invalid username-password pair or user is disabled.",
        "SMTP AUTH XOAUTH2 failed, and AUTH to cache-01.example.com:6379 too",
        r#"{"stage": "AUTH", "next": ["AUTH", "BILLING"], "middleware": ["auth", "verified"]}"#,
        "at MainKt$main$1$invokeSuspendWithContinuation$$inlined$collect$1.emit",
        "at scrypt$deriveKeyAsynchronously$1 in auth filter OAuth2LoginAuthenticationFilter",
        "a bcrypt hash starts with $2y$10$ or $2b$, and $1$2 costs $5",
        "unknown scheme pbkdf2_sha256$600000 for sha256:780097be05cccf3e30ef3f90ad0c4cf9",
        "Reflect: undefined method `token' for nil:NilClass",
    ]
    .into_iter()
    .filter_map(|text| Redactor::default().text(text))
    .collect();
    assert_eq!(changed, [""; 0]);
}

/// A scan that took quadratic time would not finish on these.
#[test]
fn long_runs_of_near_matches_are_scanned() {
    let rules = Redactor::default();
    for piece in [
        "a_key=",
        "token: ",
        "token: '",
        "'token':[",
        "token%3D[redacted]",
        "://a:b",
        "<token>",
        "token= ",
        "eyJa",
        "sk-",
        "?key=a",
        "-BEGIN PRIVATE KEY----- ",
        "curl ",
        "a:@tcp",
        "Bearer ",
        "&sig",
        "'AUTH' '",
        "'AUTH' 'a':",
        "AUTH a ",
        "redis-cli ",
        " $1$a",
        "$2y$10$,a",
        "scrypt:",
        "[key]=> string(9) \"",
        "[key]=> string(99999) \"\\",
        "[token]=> array(1) {",
        "[key] => a",
        "key\";s:1:'",
        "Duplicate entry '",
        "constraint a The duplicate key value is (",
        "index: a dup key: { : ",
        "token value '",
        "token value ''",
        "value \"a\\",
        "header token ",
        "' is an invalid header",
        "token) values (",
        "(token) values ((",
        "(a,token)=(1),",
        "`token`=",
        "`a_key`='",
        "`token` in (",
        "token=? with params [",
    ] {
        let text = format!("kept @ {}", piece.repeat(200_000 / piece.len()));
        assert!(rules.text(&text).is_none_or(|clean| clean.starts_with("kept @ ")), "{piece}");
    }
}
