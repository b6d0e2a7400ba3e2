//! The table of credentials that are recognised by their shape, wherever they stand.

use std::ops::Range;

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};

use super::{
    pattern::Pattern,
    words::{is_mixed_case_key, is_opaque, looks_generated, looks_random},
};

/// One kind of credential.
pub(super) struct Shape {
    #[cfg_attr(not(test), expect(dead_code, reason = "it labels the row, and ties it to its examples"))]
    pub name: &'static str,
    /// Every match contains one of these, in some letter case. The prefilter looks for their first four bytes.
    pub hints: &'static [&'static str],
    /// The group that takes part in a match is the secret, and the rest stays. `‹` stands for [`WORD_START`],
    /// `÷` for [`SLASH`], `§` for [`HASH_PART`], and `¶` for [`QUOTE`].
    pattern: Pattern,
    /// A further test of the secret, for a pattern that prose can match too.
    confirm: fn(&str) -> bool,
}

/// Where a word can start: also after a percent-encoded character, and after a line break that is written `\n`.
const WORD_START: &str = r"(?:\b|_|%[0-9A-Fa-f]{2}|\\[nrt])";

/// A slash in a URL, also where the URL stands in JSON text or in another URL.
const SLASH: &str = r"(?:\\*/|%2[Ff])";

/// Any quote, also an escaped one.
const QUOTE: &str = r#"(?:\\?["'`])"#;

/// A piece of a password hash's parameters, salt or digest. A comma counts only before another parameter.
const HASH_PART: &str = r"(?:[\w$./+=-]|\\+/|[,:][A-Za-z0-9+/]+=)";

/// When you change a row, raise `RULES_VERSION`. Each row has an example in the tests.
pub(super) static SHAPES: [Shape; 41] = [
    // Webhook URLs are matched by their paths, since HTTP clients often report the host apart from the path.
    shape(
        "Slack webhook",
        &["slack", "es/T"],
        r"hooks\.slack(?:-gov)?\.com÷[a-z]+÷((?:[\w-]|÷){16,})|/services/(T[A-Z0-9]{6,}/B[A-Z0-9]{6,}/\w{16,})",
    ),
    shape("Discord webhook", &["oks/", "oks\\", "oks%"], r"÷api÷(?:v\d+÷)?webhooks÷\d+÷([\w-]{20,})"),
    shape("Teams webhook", &["gWebhook"], r"/IncomingWebhook/([\w/-]{20,})"),
    shape(
        "Mattermost, Zapier or Lark webhook",
        &["/hook"],
        r"/hooks/([a-z0-9]{26})\b|/hooks/catch/\d+/(\w{5,})|/bot/v2/hook/([\w-]{20,})",
    ),
    shape("Telegram bot token", &["bot"], r"bot\d{6,12}(?::|%3[Aa])([\w-]{30,})"),
    shape("Telegram bot token, alone", &[":AA"], r"\b\d{8,12}:(AA[\w-]{30,})"),
    shape("Slack token", &["xox", "xap"], r"(xox[a-z][-.][\w.-]{9,}\w|xapp-\d-[\w-]{10,})"),
    shape("Discord bot token", &["Bot "], r"\bBot ([\w-]{20,}\.[\w-]{6,}\.[\w-]{20,})"),
    shape(
        "signed URL",
        &["sig", "hma"],
        r"(?i)(?:^|[?&;]|%3F|%26|\\u0026)(?:[a-z-]*signature|oauth_signature|sig|hmac)(?:=|%3D)([\w%+/=~-]{16,})",
    ),
    shape("key or code parameter", &["key=", "key%", "ode=", "ode%"], r"(?i)(?:^|[?&]|&amp;|%3F|%26|\\u0026)(?:key|code)(?:=|%3D)([\w%+/=.~-]{15,}[\w=-])")
        .confirmed_by(is_opaque),
    shape("MySQL DSN", &["@tcp", "@uni"], r#"\b[\w.-]+:([^\s"']+?)@(?:tcp|unix)\("#),
    shape("Oracle connection string", &["jdbc"], r#"jdbc:oracle:\w+:\w+/([^\s@]+)@"#),
    shape("SQL password", &["d by", "rd '"], r#"(?:IDENTIFIED (?:WITH \w+ )?BY|(?:WITH|LOGIN|ENCRYPTED) PASSWORD) '([^']+)'|(?i:(?:create|alter) user \S+ identified (?:with \w+ )?by) (?:'([^']+)'|"([^"]+)"|([\w#$]*\d[\w#$]*))"#),
    // Clients and the server quote a command's arguments in a list, as in `"AUTH" "user" "password"`.
    shape(
        "Redis AUTH, quoted",
        &["auth"],
        r#"(?:¶AUTH¶,? ?|(?i:¶auth¶,\s*(?:with args beginning with: |¶?args¶?: ?\[\s*)|redis\w*(?:->|::|\.)auth\((?:array\(|\[)?))b?¶((?:[^"'`]+¶,?\s*b?¶)*[^"'`]*[^"'`\\])¶(?:[^:]|$)"#,
    )
    .confirmed_by(|arguments| !is_constant(arguments)),
    shape(
        "Redis AUTH in a pipeline or on the wire",
        &["AUTH"],
        r"(?:# \d+ \(AUTH |\(AUTH\), (?:promise: [^,\n]*(?:, \d+ dependents\])?, )?params: \[)([^\n)\]\[]+)|‹AUTH(?:(?:\r\n|\\r\\n)\$\d+(?:\r\n|\\r\\n)([^\s\\]+)){1,2}",
    ),
    shape("Redis AUTH or redis-cli", &["AUTH", "s-cli"], r#"(?:\bAUTH[ (]|\bredis-cli(?: [^\n]*?)? (?:-a|--pass) )["']?([^\s"',;()\]]+)"#)
        .confirmed_by(|word| looks_random(word) && !is_constant(word) && !word.trim_end_matches([':', '.']).contains([':', '.'])),
    shape("Redis AUTH with a user, or a new password", &["AUTH", "epas", "SETU"], r#"\b(?:AUTH2? ¶?[\w.@-]+¶? |(?:requirepass|masterauth)¶?,? |SETUSER (?:[^\s>]+ ){1,4}>)¶?([^\s\\"',;)\]]+)"#).confirmed_by(looks_generated),
    // In lower case, it is also a word of prose and the name of much else.
    shape("Redis auth", &["auth"], r#"\bauth(?:¶?,? |\(¶)(?:default |¶[a-z_.-]+¶,? )?¶?([\w.~+/=-]{15,}[\w=])"#)
        .confirmed_by(|word| is_mixed_case_key(word) && looks_random(word)),
    // A name such as Kotlin's `Main$run$1$invoke` has short ids too, so those must start a word.
    shape(
        "password hash with dollar signs",
        &["$"],
        r"((?:\b(?:bcrypt(?:_sha256)?\$|argon2)|\$wp)?\$(?:2[abxy]?\$\d\d|argon2(?:id|i|d)|(?:scrypt|pbkdf2|bcrypt-sha256)[\w-]*)\$§+|\b(?:(?:pbkdf2|scrypt)[\w:-]*|SCRAM-SHA-\d+|md5|sha1|sha256|sha512)\$§*\$[\w./+\\]{16}§*)|(?:^|[^\w$]|\\[nrt])(\$(?:[1567yAHPS]|gy|s0|apr1|md5|sha1)\$§+)",
    )
    .confirmed_by(has_base64_run),
    shape(
        "password hash with a scheme",
        &["{ssh", "{sha", "{smd", "{md5", "{pbk", "{pkc", "{scr", "{cry", "AQAA", "md5", "f2.s", "%242"],
        r"(?i:\{(?:s?sha\d*|s?md5|pbkdf2[\w@.-]*|pkcs5s2|scrypt[\w@.]*|crypt)\})([\w$./+]{13,}=*)|\b(AQAAAA[EI]AA[A-Za-z0-9+/]{30,}=*|md5[0-9a-f]{32}\b|grub\.pbkdf2\.[\w.]{32,})|(%242[abxy]%24\d\d%24[\w.%]{20,})",
    ),
    shape("MySQL password hash", &["*"], r"(\*[0-9A-F]{40})\b"),
    shape("password option", &[" --"], r#"\s--[a-z-]*(?:password|token|secret|api-key) +["']?([^\s"'-][^\s"']*)"#)
        .confirmed_by(looks_random),
    shape("mysql password", &["mysql"], r"\bmysql(?:dump|admin)?(?: [^\n]*?)? -p([^\s-]\S*)"),
    shape(
        "XML attribute or element",
        &["lue=", ":Pas"],
        r#"(?i)\b(?:name|key)="[\w.:-]*(?:password|secret|token|api_?key)" +value="([^"]+)"|:Password [^<>]*>([^<]+)</"#,
    ),
    shape(
        "key in a sentence",
        &["key ", "token", "secret", "password"],
        r#"(?i)\b(?:(?:api|access|secret)[ _-]?key|token|secret|password)(?: is)? ["']?([\w.~+/=-]{15,}[\w=])"#,
    )
    .confirmed_by(is_mixed_case_key),
    shape("curl user", &["curl"], r#"\bcurl\b[^\n]*? (?:-u|--user) +["']?[^\s:]*:([^\s"']+)"#),
    shape("bearer token", &["bearer"], r"\b[Bb]earer(?: |%20)([\w.~+/-]*[\w~+/-]=*)").confirmed_by(is_bearer_token),
    shape("basic credentials", &["Basic"], r"\bBasic ([A-Za-z0-9+/]{8,}=*)").confirmed_by(is_user_and_password),
    // The second form is a token that was cut off before its signature.
    shape("JWT", &["eyJ"], r"‹(eyJ[\w-]{8,}=*\.(?:[\w=-]*\.[\w-]{8,}(?:\.[\w-]+\.[\w-]{16,})?|eyJ[\w-]+))"),
    // The second form is a key that was cut off before its end line.
    shape(
        "PEM private key",
        &["-BEG"],
        r"-BEGIN [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----(?:((?:-?[^-])+)-----END|((?:(?:\s|\\+[nr])*[A-Za-z0-9+/=]{16,})+))",
    )
    .confirmed_by(has_base64_run),
    shape("AWS access key", &["AKIA", "ASIA"], r"‹((?:AKIA|ASIA)[A-Z0-9]{16})\b"),
    shape("Google key", &["AIza", "ya29", "GOCS"], r"‹(AIza[\w-]{30,}|ya29\.[\w.-]{20,}[\w-]|GOCSPX-[\w-]{20,})"),
    shape("Azure client secret", &["7Q~", "8Q~"], r"([\w~.-]{3}[78]Q~[\w~.-]{31,34})"),
    shape("DigitalOcean, Docker or Vault token", &["_v1_", "dckr", "hvs.", "hvb."], r"‹(do[opr]_v1_\w{40,}|dckr_pat_[\w-]{20,}|hv[sb]\.[\w-]{24,})"),
    shape("GitHub token", &["ghp_", "gho_", "ghu_", "ghs_", "ghr_", "b_pat"], r"‹(gh[pousr]_[A-Za-z0-9]{30,}|github_pat_\w{30,})"),
    shape(
        "GitLab or Atlassian token",
        &["glpa", "gldt", "glrt", "glpt", "glcb", "gloa", "ATAT", "ATCT", "ATBB"],
        r"‹(gl(?:pat|dt|rt|ptt|cbt|oas)-[\w.-]{19,}[\w-]|AT(?:[AC]TT|BB)[\w=-]{28,})",
    ),
    shape("Mailgun key", &["key-"], r#"(?:^|[\s"'=]|api:)(key-[A-Za-z0-9]{32})\b"#),
    shape("npm or PyPI token", &["npm_", "pypi"], r"‹(npm_[A-Za-z0-9]{36,}|pypi-AgE[\w-]{40,})"),
    shape(
        "Stripe, Square or Shopify key",
        &["k_live", "k_test", "whsec", "sq0a", "sq0c", "shpa", "shps", "shpc", "shpp"],
        r"‹((?:[sr]k_(?:live|test)|shp(?:at|ss|ca|pa))_[A-Za-z0-9]{10,}|whsec_[\w+/]{20,}=*|sq0(?:atp|csp)-[\w-]{20,})",
    ),
    shape("SendGrid, OpenAI, Anthropic or Hugging Face key", &["SG.", "sk-", "hf_"], r"‹(SG\.[\w-]{16,}\.[\w-]{16,}|sk-(?:proj|ant|svcacct|admin)-[\w-]{20,}|sk-[A-Za-z0-9]{20,}|hf_[A-Za-z0-9]{30,})"),
    shape("Sentry, Grafana or New Relic token", &["sntry", "glsa", "glc_", "NRAK"], r"‹((?:sntry[su]|glsa|glc)_[\w+/=]{30,}|NRAK-[A-Z0-9]{27})"),
];

const fn shape(name: &'static str, hints: &'static [&'static str], pattern: &'static str) -> Shape {
    Shape {
        name,
        hints,
        pattern: Pattern::new(pattern, &[('‹', WORD_START), ('÷', SLASH), ('§', HASH_PART), ('¶', QUOTE)]),
        confirm: |_| true,
    }
}

impl Shape {
    const fn confirmed_by(mut self, confirm: fn(&str) -> bool) -> Self {
        self.confirm = confirm;
        self
    }

    /// Where the secrets of this shape are in the text.
    pub fn find<'a>(&'a self, text: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
        let matches = self.pattern.captures(text);
        let secrets = matches.filter_map(|groups| groups.iter().skip(1).flatten().next().map(|secret| secret.range()));
        secrets.filter(|secret| text.get(secret.clone()).is_some_and(self.confirm))
    }
}

/// `Bearer token is missing` and `Bearer authorization_uri=…` hold no token.
fn is_bearer_token(word: &str) -> bool {
    let is_parameter =
        word.contains('_') && word.bytes().all(|byte| byte.is_ascii_lowercase() || b"_=".contains(&byte));
    looks_random(word) || (word.len() >= 16 && !is_parameter)
}

fn is_user_and_password(base64: &str) -> bool {
    let decoded = STANDARD_NO_PAD.decode(base64.trim_end_matches('=')).unwrap_or_default();
    std::str::from_utf8(&decoded).is_ok_and(|text| text.contains(':') && !text.contains(char::is_control))
}

/// Whether a word after `AUTH` is the name of a mechanism or a constant, such as `XOAUTH2`.
fn is_constant(word: &str) -> bool {
    let is_part = |byte: u8| byte.is_ascii_uppercase() || byte.is_ascii_digit() || b"-_".contains(&byte);
    word.len() < 16 && word.starts_with(|c: char| c.is_ascii_uppercase()) && word.bytes().all(is_part)
}

/// Whether a text has a long run of base64. One that only mentions how a key or a hash begins has none.
fn has_base64_run(body: &str) -> bool {
    body.split(|c: char| !c.is_ascii_alphanumeric() && !"+/.\\".contains(c)).any(|run| run.len() >= 16)
}
