use super::*;
use crate::event::{Event, Kind, Severity};

const SOURCE: &str = "[sources.sentry]\nsecret = 'planted-secret'\n";

fn load(text: &str) -> Result<Config, String> {
    Config::from_toml(text, "").map_err(|error| error.to_string())
}

#[test]
fn errors_give_the_line_the_key_and_the_fix_but_no_secret() {
    let sink = |rest: &str| format!("[sinks.a]\ntype = 'http'\nurl = 'https://example.com/planted'\n{rest}");
    for (text, expected) in [
        ("[sever]".to_owned(), "config:1: sever: unknown key; did you mean `server`?"),
        ("\n[server]\nlisten = 8080".into(), "config:3: server.listen: expected text in quotes"),
        ("[server]\nmax_body = 'big'".into(), "config:2: server.max_body: expected a size"),
        ("[server]\ntrusted_proxies = ['10/8']".into(), "config:2: server.trusted_proxies: `10/8` is not an address"),
        ("[store]\nretention = '7'".into(), "config:2: store.retention: expected a duration with its unit"),
        ("[store]\nurl = 'mysql://u:planted@h'".into(), "config:2: store.url: expected \"sqlite:FILE\""),
        ("[admin]\nlisten = '127.0.0.1:9'".into(), "config:1: admin: nobody could sign in; set `token`"),
        ("[watch]\nheartbeat.url = 'planted'".into(), "config:2: watch.heartbeat.url: must be a full URL"),
        ("[watch]\nheartbeat.every = '1m'".into(), "config:2: watch.heartbeat: `url` is missing"),
        ("[sources.sentry]\nsecret = planted".into(), "config:2: this is not valid TOML"),
        (
            "[sources.sentry]\nsecert = 'planted'".into(),
            "config:2: sources.sentry.secert: unknown key; did you mean `secret`?",
        ),
        ("[sources.sentry]\nsecret = ['planted', ' ']".into(), "config:2: sources.sentry.secret: is empty"),
        (
            "[sources.sentry]\nsecret = '${FAULTGATE_UNSET}'".into(),
            "config:2: sources.sentry.secret: the environment variable FAULTGATE_UNSET is not set",
        ),
        ("[sources.rollbar]\nsecret = 'planted'".into(), "config:2: sources.rollbar.secret: Rollbar does not sign"),
        (
            "[sources.rollbar]\nallow_ips = ['vendor']".into(),
            "config:1: sources.rollbar: anyone could send to this source (`allow_ips` is not enough",
        ),
        ("[sources.web]\ntoken = 'planted'".into(), "config:1: sources.web: `vendor` is missing"),
        ("[sources.'a/b']".into(), "config:1: sources.a/b: a name has at most"),
        (
            format!("{SOURCE}severities = {{ p1 = 'critcal' }}"),
            "config:3: sources.sentry.severities.p1: unknown value; did you mean `critical`?",
        ),
        (
            "[sinks.a]\ntype = 'slak'".into(),
            "config:2: sinks.a.type: `slak` is not a type of sink; did you mean `slack`?",
        ),
        (
            "[sinks.a]\ntype = 'slack'\nulr = 'planted'".into(),
            "config:3: sinks.a.ulr: unknown key; did you mean `url`?",
        ),
        ("[sinks.a]\ntype = 'slack'\nurl = 'planted'".into(), "config:3: sinks.a.url: must be a full URL"),
        (sink("headers = 'planted'"), "config:4: sinks.a.headers: expected a table"),
        (
            sink("signing_secret = 'whsec_planted!'"),
            "config:4: sinks.a.signing_secret: must be `whsec_` followed by base64",
        ),
        (sink("concurrency = 0"), "config:4: sinks.a.concurrency: expected a whole number from 1"),
        (sink("rate_limit = '0/s'"), "config:4: sinks.a.rate_limit: expected a rate"),
        (
            sink("[sinks.a.retry]\nintial = '1s'"),
            "config:5: sinks.a.retry.intial: unknown key; did you mean `initial`?",
        ),
        (
            sink("match.kind = 'error'"),
            "config:4: sinks.a.match.kind: `error` can match nothing; did you mean `error.*`?",
        ),
        (
            sink("match.enviroment = 'a'"),
            "config:4: sinks.a.match.enviroment: events have no field `enviroment`; did you mean `environment`?",
        ),
        (sink("template = '{{ title'"), "config:4: sinks.a.template: syntax error"),
        (sink("template = '{{ count + 1 }}'"), "config:4: sinks.a.template: with a sample of rollbar deploy"),
        (
            "[redact]\npatterns = ['planted(']".into(),
            "config:2: redact.patterns: pattern 1 is not a usable regular expression: unclosed group",
        ),
    ] {
        let error = load(&text).unwrap_err();
        assert!(error.starts_with(expected) && !error.contains("planted"), "wanted: {expected}\n   got: {error}");
    }
}

#[test]
fn files_and_variables_expand_once() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("token"), "\u{feff}a\"${HOME}\r\n").unwrap();
    let text = "[sources.rollbar]\ntoken = ['${file:token}', '$${x}-${CARGO_PKG_NAME}']";
    let config = Config::from_toml(text, &folder).unwrap();
    let tokens = &config.sources["rollbar"].tokens;
    assert_eq!([tokens[0].expose(), tokens[1].expose()], ["a\"${HOME}", "${x}-faultgate"]);
    assert_eq!(format!("{tokens:?}"), "[****, ****]");
}

#[test]
fn filters_take_any_field() {
    let mut event =
        Event { environment: Some("production".into()), count: Some(12), ..Event::new(Kind::ErrorCreated, "a/b\nc") };
    event.tags.insert("os.name".into(), "Linux".into());
    event.detail("services", vec!["api", "web"]);
    assert_eq!(event.severity, Severity::Error);
    for (rules, expected) in [
        ("match = { kind = ['deploy.*', 'error.*'], environment = 'prod*', min_severity = 'error' }", true),
        ("match = { kind = 'error.*', environment = 'staging' }", false),
        ("min_severity = 'critical'", false),
        ("match = { title = 'a*c', count = 12, test = false, 'tags.os.name' = 'L*', details.services = 'web' }", true),
        ("match.release = '*'", false),
        ("exclude.release = '*'", true),
        ("exclude = { tags.os.name = 'Linux', environment = 'staging' }", true),
        ("exclude = { tags.os.name = 'Linux', environment = 'production' }", false),
    ] {
        assert_eq!(
            load(&format!("[sinks.a]\ntype = 'stdout'\n{rules}")).unwrap().sinks["a"].matches(&event),
            expected,
            "{rules}"
        );
    }
}

#[test]
fn a_match_that_would_surprise_gets_a_warning() {
    let warnings =
        |rules: &str| load(&format!("{SOURCE}[sinks.a]\ntype = 'stdout'\nmatch = {{ {rules} }}")).unwrap().warnings;
    assert!(
        warnings("environment = 'production'")[0]
            .starts_with("config:5: sinks.a.match.environment: Sentry's issue events have no environment")
    );
    assert_eq!(warnings("environment = 'production', kind = 'error.alerted'"), [""; 0]);
}

#[test]
fn a_filter_on_a_redacted_field_gets_a_warning() {
    let redact = "[redact]\nkeys = ['email', 'actor', 'tenant', 'url', 'function']\nkeep = ['page_token']";
    for (rule, is_dead) in [
        ("match.user.email = '*@example.com'", true),
        ("exclude.'tags.tenant.id' = 'a'", true),
        ("match.tags.session_token = 'a'", true),
        ("match.details.tenant = 'a'", true),
        ("match.'exceptions.0.frames.function' = 'main'", true),
        ("match.payload.data.password = 'a'", true),
        ("match.payload.tenant.name = '*'", true),
        ("match.actor.name = '*'", true),
        ("match.deploy.actor.id = '1'", true),
        ("match.url = '*'", true),
        ("match.user.email = '*'", false),
        ("match.user.id = '1'", false),
        ("match.tags.page_token = 'a'", false),
        ("match.tags.key = 'a'", false),
        ("match.payload.data.level = 'a'", false),
        ("match.exceptions.type = 'a'", false),
        ("match.exceptions.nothing = 'a'", false),
        ("match = { count = 1, kind = 'error.*', 'deploy.by' = 'time', 'incident.subject' = 'a' }", false),
    ] {
        let config = load(&format!("{SOURCE}[sinks.a]\ntype = 'stdout'\ninclude_payload = true\n{rule}\n{redact}"));
        let warnings = config.unwrap().warnings;
        let found =
            warnings.iter().filter(|text| text.starts_with("config:6: sinks.a.") && text.contains("never match"));
        assert_eq!(found.count(), usize::from(is_dead), "{rule}: {warnings:?}");
    }
}

#[test]
fn notices_that_would_reach_nobody_get_a_warning() {
    let pager = format!("[sinks.pager]\ntype = 'pagerduty'\nrouting_key = '{}'\n", "k".repeat(32));
    let other = |rule: &str| format!("[sinks.other]\ntype = 'stdout'\n{rule}\n");
    for (text, expected) in [
        (format!("{pager}[watch]"), Some("sinks.pager: no other sink would get the notice")),
        (format!("{pager}{}[watch]", other("match.kind = 'error.*'")), Some("sinks.pager: no other sink")),
        (format!("{pager}{}[watch]", other("match.source = 'faultgate'")), None),
        (format!("{pager}{}[watch]", other("match = { vendor = 'faultgate', min_severity = 'critical' }")), None),
        (pager.clone(), None),
        (other("match.source = 'faultgate'"), Some("add a [watch] table")),
        ("silent_after = '1d'".to_owned(), Some("sources.sentry.silent_after: has no effect")),
    ] {
        let warnings = load(&format!("{SOURCE}{text}")).unwrap().warnings;
        assert_eq!(warnings.len(), expected.iter().count(), "{text}: {warnings:?}");
        assert!(warnings.iter().zip(expected).all(|(warning, part)| warning.contains(part)), "{warnings:?}");
    }
}
