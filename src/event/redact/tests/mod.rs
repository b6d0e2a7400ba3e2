//! Tests of names, of the user's rules, and of whole documents. `text` and `errors` have those of running text.

mod errors;
mod text;

use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use serde_json::json;

use super::*;
use crate::event::{Kind, Person};

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| (*name).to_owned()).collect()
}

fn redacted(rules: &Redactor, json: &str) -> Value {
    serde_json::from_str(&rules.json(json, &[]).unwrap()).unwrap()
}

#[test]
fn whole_words_match_in_any_style() {
    let rules = Redactor::new(&owned(&["ip_address", "Größe"]), Vec::new(), &[]);
    let always = "authToken X-Api-Key APIKey HTTP_COOKIE SENTRY_DSN user[password1] csrftoken sessionID X-Auth-Key \
        Php-Auth-Pw DB_PASS APP_KEY signing_key encryptionKey RAILS_MASTER_KEY secret_key_base password_confirmation \
        Ocp-Apim-Subscription-Key AccountKey appkey pass _csrf otp card_cvv X-Auth jwt credentials zoom_meeting_start_url";
    let if_opaque = "key STRIPE_KEY X-Hub-Signature-256 sig _shop_session connect.sid salt";
    let harmless = "max_tokens tokenizer secretary author zip_address cache_key idempotency_key primaryKey token_type \
        token_count tokenExpiresAt has_password secret_name PublicKeyToken first_pass pass_rate passenger token_url keyboard";
    for (names, expected) in
        [(always, Sensitivity::Always), (if_opaque, Sensitivity::IfOpaque), (harmless, Sensitivity::Harmless)]
    {
        for name in names.split_whitespace() {
            assert_eq!(Redactor::default().sensitivity(name), expected, "{name}");
            assert_eq!(rules.sensitivity(name), expected, "{name}");
        }
    }
    assert!(rules.is_custom("clientIpAddress") && rules.is_custom("GRÖßE"));
}

#[test]
fn values_go_wherever_a_name_marks_them() {
    let opaque = "Planted7".repeat(4);
    let value = json!({
        "a": { "authToken": { "nested": "planted" }, "max_tokens": 5, "password": null },
        "pairs": [["X-Api-Key", "planted"], ["Accept", "kept"], ["key", opaque], ["key", "kept"]],
        "objects": [{ "key": "session_id", "value": "planted" }, { "value": "planted", "name": "Cookie" }],
        "argv": ["run", "--db-password", "planted", "--secret=planted", "kept"],
        "source": ["def login(user, password):", "kept"],
        "body": r#"[["X-Api-Key", "planted"]]"#,
        "redis": [["AUTH", "app", "planted"], { "args": ["planted"], "name": "auth" }, { "name": "get", "args": ["kept"] }],
        "keys": { "STRIPE_KEY": opaque, "cache_key": opaque },
    });
    let expected = json!({
        "a": { "authToken": REDACTED, "max_tokens": 5, "password": null },
        "pairs": [["X-Api-Key", REDACTED], ["Accept", "kept"], ["key", REDACTED], ["key", "kept"]],
        "objects": [{ "key": "session_id", "value": REDACTED }, { "value": REDACTED, "name": "Cookie" }],
        "argv": ["run", "--db-password", REDACTED, "--secret=[redacted]", "kept"],
        "source": ["def login(user, password):", "kept"],
        "body": r#"[["X-Api-Key","[redacted]"]]"#,
        "redis": [["AUTH", REDACTED, REDACTED], { "args": REDACTED, "name": "auth" }, { "name": "get", "args": ["kept"] }],
        "keys": { "STRIPE_KEY": REDACTED, "cache_key": opaque },
    });
    assert_eq!(redacted(&Redactor::default(), &value.to_string()), expected);
}

#[test]
fn escapes_and_repeated_keys_hide_nothing() {
    let json = r#"{"\u0070assword": "planted", "value": "planted", "name": "token", "value": "planted", "a": {"b": 1, "bc": 2}}"#;
    let expected = r#"{"password":"[redacted]","value":"[redacted]","name":"token","a":{"b":"[redacted]","bc":2}}"#;
    assert_eq!(Redactor::default().json(json, &["/a/b"]).unwrap(), expected);
}

#[test]
fn only_valid_json_is_copied() {
    let deep = "[".repeat(100_000);
    for json in [
        "",
        "[1,]",
        "[,1]",
        "[1 2]",
        "{\"a\":1,}",
        "{\"a\" 1}",
        "{1:1}",
        "01",
        "NaN",
        "1e999",
        "\"\t\"",
        "\"\\ud83d\"",
        "\"\\é\"",
        "\"\\",
        "1 1",
        &deep,
    ] {
        assert_eq!(Redactor::default().json(json, &[]), None, "{json:.20}");
    }
}

#[test]
fn the_users_rules_reach_the_event_but_not_its_identity() {
    let redactor = Redactor::new(&owned(&["email"]), vec![Regex::new(r"\b\d{16}\b|act").unwrap()], &[]);
    let mut event = Event::new(Kind::ErrorCreated, "card 4111111111111111 declined");
    event.subject = Some("error:4111111111111111".to_owned());
    event.user = Person::known(Some("7".to_owned()), None, Some("a@example.com".to_owned()));
    event.tags.insert("user".to_owned(), "email:a@example.com".to_owned());
    redactor.event(&mut event);
    redactor.event(&mut event);
    assert_eq!(event.title, "card [redacted] declined");
    assert_eq!(event.subject.as_deref(), Some("error:4111111111111111"));
    assert!(!event.to_json().contains("a@example.com"), "{}", event.to_json());
    assert_eq!(redacted(&redactor, "[4111111111111111, 7]"), json!([REDACTED, 7]));
}

#[test]
fn keep_exempts_exactly_the_names_that_it_lists() {
    let rules = Redactor::new(&owned(&["email"]), Vec::new(), &owned(&["token", "session_id", "email_verified"]));
    let kept = json!({ "token": "a", "sessionId": "b", "EMAIL_VERIFIED": true, "url": "/?session_id=b" });
    assert_eq!(redacted(&rules, &kept.to_string()), kept);
    let others = json!({ "auth_token": "a", "email": "b", "token": format!("sk_{}_{}", "live", "a1".repeat(12)) });
    assert_eq!(
        redacted(&rules, &others.to_string()),
        json!({ "auth_token": REDACTED, "email": REDACTED, "token": REDACTED })
    );
}

#[test]
fn the_fingerprint_follows_each_of_the_users_settings() {
    let (name, pattern) = (owned(&["a"]), || vec![Regex::new("a").unwrap()]);
    let all = || {
        [(&[][..], Vec::new(), &[][..]), (&name, Vec::new(), &[]), (&[], pattern(), &[]), (&[], Vec::new(), &name)]
            .map(|(keys, patterns, keep)| Redactor::new(keys, patterns, keep).fingerprint())
    };
    assert_eq!(all(), all());
    assert_eq!(std::collections::BTreeSet::from(all()).len(), 4);
}

/// A document with planted credentials, and what must become of it.
fn document() -> impl Strategy<Value = (Value, Value)> {
    let name = || select(&["password", "authToken", "X-Api-Key", "DB_PASS", "signing_key"][..]);
    let harmless = prop_oneof![
        "[a-f é😀\"\\\\/\n\0{}\\[\\],:=]{0,12}".prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        any::<Option<bool>>().prop_map(Value::from),
    ];
    let carriers: [fn(&str, &str) -> Value; 6] = [
        |name, secret| json!({ name: secret }),
        |name, secret| json!([name, secret]),
        |name, secret| json!({ "value": secret, "key": name }),
        |name, secret| json!(format!("GET /a?{name}={secret}&b=é failed")),
        |name, secret| json!(json!({ "a": [{ name: secret }] }).to_string()),
        |_, secret| json!(format!("sent \"Bearer {secret}\"\n")),
    ];
    let planted =
        (name(), select(carriers.to_vec())).prop_map(|(name, carry)| (carry(name, "planted7"), carry(name, REDACTED)));
    prop_oneof![harmless.prop_map(|value| (value.clone(), value)), planted].prop_recursive(4, 40, 5, |inner| {
        let list = vec(inner.clone(), 0..5).prop_map(|items| {
            let (planted, clean): (Vec<_>, Vec<_>) = items.into_iter().unzip();
            (planted.into(), clean.into())
        });
        let object = vec(("[a-f\"é]{0,3}", inner), 0..5).prop_map(|fields| {
            let split = |(key, (planted, clean)): (String, _)| ((key.clone(), planted), (key, clean));
            let (planted, clean) = fields.into_iter().map(split).unzip();
            (Value::Object(planted), Value::Object(clean))
        });
        prop_oneof![list, object]
    })
}

const PIECES: &[&str] = &[
    "token",
    "password",
    "key",
    "a_key",
    "Cookie",
    "Authorization",
    "Bearer ",
    "=",
    ":",
    ": ",
    "=>",
    "\"",
    "'",
    "\\",
    "{",
    "}",
    "[",
    "]",
    ",",
    ";",
    "&",
    "?",
    " ",
    "\n",
    "://",
    "@",
    "%3D",
    "<",
    ">",
    "</",
    "é",
    "b",
    "Planted7Planted7",
    REDACTED,
    "rejected value [",
    ".",
    ")",
    "(",
    "`",
    ") values (",
    ")=(",
    " in (",
    "\x1b[0m",
    "]=>",
    " string(2) ",
    "int(",
    " value ",
    " header ",
    " for ",
    "Duplicate entry '",
    "[parameters: (",
];

proptest! {
    #![proptest_config(Config { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn planted_credentials_go_and_all_else_stays((planted, clean) in document()) {
        let output = Redactor::default().json(&format!("{planted:#}"), &[]);
        prop_assert_eq!(output, Some(clean.to_string()));
    }

    #[test]
    fn any_text_settles_without_being_removed_whole(pieces in vec(select(PIECES), 0..30)) {
        let rules = Redactor::default();
        if let Some(clean) = rules.text(&format!("kept {}", pieces.concat())) {
            prop_assert!(clean.starts_with("kept "));
            prop_assert_eq!(rules.text(&clean), None);
        }
    }
}
