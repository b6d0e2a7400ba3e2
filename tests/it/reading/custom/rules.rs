//! What rules make of a body, and their mistakes.

use serde_json::json;

use super::*;

#[test]
fn templates_fill_the_fields() {
    let config = rule(
        r#"when = "body.n > 1"
        kind = "deploy.created"
        project = "{{ body.repo.name }}"
        release = "{{ body.n }}"
        environment = "{{ body.missing.too }} {{ body.null }}"
        message = "${{ body.n }} {plain} ${FAULTGATE_UNSET:-default} $${x} {{ body.text }} {{ body.yes }}"
        test = "{{ body.yes }}"
        actor.name = "{{ body.null }}"
        tags = { list = "{{ body.list }}", gone = "{{ body.null }}", fixed = 7 }
        details = { list = "{{- body.list -}}", text = "{{ body.json }}", two = "{{ body.n }}{{ body.n }}", gone = "{{ [] }}" }"#,
    );
    let body = json!({ "n": 2, "repo": { "name": "shop" }, "null": null, "yes": true, "text": "{{ 7 * 7 }} ${PATH}", "list": ["<a>"], "json": "[1]" });
    let expected = json!({
        "title": "Deployed shop 2", "release": "2", "environment": null, "subject": "deploy:76b42995d65b", "actor": null, "test": true,
        "message": "$2 {plain} default ${x} {{ 7 * 7 }} ${PATH} true",
        "tags": { "fixed": "7", "list": "[\"<a>\"]" }, "details": { "list": ["<a>"], "text": "[1]", "two": "22" },
    });
    assert_fields(&read(&config, body.to_string()).unwrap(), expected);
    assert_fields(
        &read(&config, r#"{"n": 1}"#).unwrap(),
        json!({ "kind": "other", "title": "Untitled event from hub" }),
    );
}

#[test]
fn a_secret_that_is_copied_stays_one() {
    let keys = "when = \"body.password != '[redacted]'\"\nkind = 'alert.triggered'\nsubject = '{{ body.password }}'\n\
        title = '{{ body.password|upper }}'\nmessage = '{{ body }}'\ntags.who = '{{ body.email }}'\ndetails.api_key = '{{ body.plain }}'";
    let config = rule(keys) + "[redact]\nkeys = ['email']";
    let [first, second] = ["planted", "planted2"].map(|password| {
        read(&config, json!({ "password": password, "email": "planted@example.com", "plain": "hidden" }).to_string())
            .unwrap()
    });
    assert!(!first.to_string().to_lowercase().contains("planted"), "{first}");
    assert_fields(&first, json!({ "kind": "alert.triggered", "details": { "api_key": "[redacted]" } }));
    assert!(first["subject"] != second["subject"] && first["subject"].as_str().unwrap().starts_with("alert:"));
}

#[test]
fn a_rule_that_fails_names_its_line_and_key() {
    for (keys, cause) in [
        (
            "title = '{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}'",
            "`title` takes more work",
        ),
        ("title = '{{ body.text * 9999999 }}'", "`title` takes more work"),
        ("details.a = '{{ [body] * 9999999 }}'", "`details.a` takes more work"),
        ("title = '{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}'", "`title` failed"),
        ("when = 'body.text + 1'", "`when` failed"),
        ("count = '{{ body.text|int }}'", "`count` failed"),
        ("severity = '{{ body.text }}'", "`severity` has an unknown value"),
    ] {
        let error = read(&rule(&format!("kind = 'other'\n{keys}")), r#"{"text": "planted"}"#).unwrap_err();
        assert!(error.starts_with(&format!("rule 1 (line 4): {cause}")) && !error.contains("planted"), "{error}");
    }
    let long = read(&rule("kind = 'other'\nmessage = '{{ body.text * 200000 }}'"), r#"{"text": "word "}"#).unwrap();
    assert_eq!(long["message"].as_str().unwrap().chars().count(), 16_384);
}

#[test]
fn a_condition_that_fails_gives_way_only_to_one_that_holds() {
    let later = "[[sources.hub.events]]\nwhen = 'body.n|int > 5'\nkind = 'pulse.created'\n[[sources.hub.events]]\nkind = 'other'";
    let config = rule(&format!("when = \"'a' in body.list\"\nkind = 'deploy.created'\n{later}"));
    assert_eq!(read(&config, r#"{"list": null, "n": "12"}"#).unwrap()["kind"], "pulse.created");
    assert_has(read(&config, r#"{"list": null, "n": "3"}"#).unwrap_err(), "rule 1 (line 4): `when` failed");
}

#[test]
fn mistakes_in_the_config_name_their_line() {
    let second = |keys: &str| rule(&format!("when = 'body.a'\nkind = 'other'\n[[sources.hub.events]]\n{keys}"));
    for (config, line, cause) in [
        (second("kind = 'deploy.creatd'"), 8, "did you mean `deploy.created`?"),
        (second("title = 'a'"), 7, "`kind` is missing"),
        (second("kind = 'other'\ntitel = 'a'"), 9, "did you mean `title`?"),
        (second("kind = 'other'\nsource = 'a'"), 9, "faultgate sets this field itself"),
        (second("kind = 'other'\nwhen = 'body.a =='"), 9, "syntax error"),
        (second("kind = 'other'\nwhen = '{{ body.a }}'"), 9, "without `{{`"),
        (second("kind = 'other'\nwhen = 'body.a.startswith(1)'"), 9, "no methods"),
        (second("kind = 'other'\nwhen = 'body.a is strng'"), 9, "unknown test `strng`"),
        (second("kind = 'other'\ntags.a = '{{ boddy.a }}'"), 9, "did you mean `body`?"),
        (second("kind = 'other'\nactor.nmae = 'a'"), 9, "did you mean `name`?"),
        (second("kind = 'other'\nmessage = '''\na|b {{ 'c|d' }}\n{{ body|lowr }}'''"), 11, "unknown filter `lowr`"),
        (second("kind = 'other'\nmessage = '''a\n{{ body. }}\nb'''"), 10, "syntax error"),
        (hub("[sources.hub.events]\nkind = 'other'"), 4, "double brackets"),
        (hub("secret = 's'"), 4, "needs a `signature`"),
        (hub("signature = 'standard-webhooks'"), 4, "needs the sender's `secret`"),
        (hub("signature = 'standard-webhooks'\nsecret = '!'"), 5, "whsec_"),
        (hub("secret = 's'\nsignature = { header = 'A', algorithm = 'sha265' }"), 5, "did you mean"),
        (hub("allow_ips = 'vendor'"), 4, "no published addresses"),
        (
            "[sources.sentry]\nsecret = 's'\n[[sources.sentry.events]]\nkind = 'other'".to_owned(),
            3,
            "only applies with",
        ),
    ] {
        let error = Config::from_toml(&config, ".").unwrap_err().to_string();
        assert!(error.starts_with(&format!("config:{line}: ")) && error.contains(cause), "{error}");
    }
    let config = rule("kind = 'other'\ntitle = '{{ headers.cookie }}'\n[[sources.hub.events]]\nkind = 'other'");
    let warnings = Config::from_toml(&config, ".").unwrap().warnings().join("\n");
    assert!(warnings.contains("never see credentials") && warnings.contains("never reached"), "{warnings}");
}

#[tokio::test]
async fn parse_tries_rules_from_a_file_or_from_variables_without_the_secret() {
    let gate =
        Gate::configured("[sources.hub]\nvendor = 'custom'\nsecret = '${UNSET}'\nsignature = 'standard-webhooks'");
    gate.write("body.json", r#"{"name": "disk"}"#);
    let rules = [(
        "FAULTGATE_SOURCES__HUB__EVENTS",
        r#"[{ when = "headers['x-kind']", kind = "alert.triggered", subject = "{{ body.name }}" }]"#,
    )];
    let ran = gate.run_with("parse --source hub --header X-Kind:check body.json", &rules).await;
    assert_has(ran.out + &ran.err, "alert:disk");
    assert_has(gate.run("parse --source hub body.json").await.err, "`kind` is missing");
    assert_eq!((gate.run("parse --source hbu body.json").await.code, gate.run("parse body.json").await.code), (2, 2));
}
