use std::{collections::BTreeMap, num::NonZeroU16, path::Path};

use schemars::JsonSchema;
use serde::Deserialize;

use super::*;

#[derive(Debug, Deserialize, JsonSchema)]
struct Options {
    token: Option<Many<String>>,
    template: Option<String>,
    enabled: Option<bool>,
    count: Option<NonZeroU16>,
    size: Option<Size>,
    #[serde(default)]
    list: Vec<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    retry: Option<Retry>,
    #[serde(default)]
    #[schemars(with = "Option<BTreeMap<String, serde_json::Value>>")]
    r#match: toml::Table,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Retry {
    tries: Option<u32>,
    max: Option<Span>,
}

/// Reads `[sinks.NAME]` tables. The variables' names are given without `FAULTGATE_`.
fn read(file: &str, variables: &[(&str, &str)]) -> Result<BTreeMap<String, Options>, String> {
    let all = variables.iter().map(|(name, value)| (format!("FAULTGATE_{name}"), Some((*value).to_owned())));
    let variables = Variables::select(all);
    let sinks = Table::parse(file, Path::new(""), &variables, &|_| None).and_then(|mut root| {
        let sinks = root.table("sinks")?;
        root.finish()?;
        sinks.each(|_, mut table| table.take().and_then(|options| table.finish().map(|()| options)))
    });
    sinks.map_err(|problem| problem.locate(Some("file"), file, &variables.names()))
}

fn read_one(key: &str, value: &str) -> Options {
    read("", &[(&format!("SINKS__A__{key}"), value)]).unwrap().remove("a").unwrap()
}

#[test]
fn a_variable_is_read_as_the_type_of_its_key() {
    for text in ["0123", "true", "1e5", "[abc]", "a,b", "${HOME}", "{{ title }}"] {
        assert_eq!(read_one("TOKEN", text).token.unwrap()[..], [text]);
    }
    assert_eq!(read_one("TOKEN", r#"["a", '1']"#).token.unwrap()[..], ["a", "1"]);
    assert_eq!(read_one("TEMPLATE", r#"["{{ title }}"]"#).template.unwrap(), r#"["{{ title }}"]"#);
    assert_eq!(["true", "FALSE", "1"].map(|text| read_one("ENABLED", text).enabled.unwrap()), [true, false, true]);
    assert_eq!(read_one("COUNT", "8").count.unwrap().get(), 8);
    assert_eq!(["2048", "2KiB"].map(|text| read_one("SIZE", text).size.unwrap().0), [2048; 2]);
    assert_eq!(read_one("RETRY__TRIES", "3").retry.unwrap().tries, Some(3));
    assert_eq!(read_one("RETRY", "{ max = '2s' }").retry.unwrap().max.unwrap().0.as_secs(), 2);
    for (text, items) in [
        ("10.0.0.0/8, ::1", &["10.0.0.0/8", "::1"][..]),
        ("['a,b']", &["a,b"]),
        (r"[a-f]\d{3,5}", &[r"[a-f]\d{3,5}"]),
        ("", &[]),
    ] {
        assert_eq!(read_one("LIST", text).list, items);
    }
    assert_eq!(read_one("HEADERS__X_API_KEY", "12").headers["x-api-key"], "12");
    assert!(read_one("MATCH__KIND", "['a', 'b']").r#match["kind"].is_array());
    assert_eq!(read_one("MATCH__TAGS__OS", "{a,b}").r#match["tags"]["os"].as_str(), Some("{a,b}"));
}

#[test]
fn variables_override_the_file_whatever_its_names_look_like() {
    let file = "[sinks.'Web-Team.eu']\ntoken = '${FAULTGATE_UNSET}'\ncount = 1\nheaders.X-Key = 'old'\n[sinks.a__b]\n";
    let variables = [
        ("SINKS__WEB_TEAM_EU__TOKEN", "new"),
        ("SINKS__WEB_TEAM_EU__HEADERS__X_KEY", "new"),
        ("SINKS__A__B__COUNT", "2"),
        ("SINKS__C", "{ count = 3, enabled = true }"),
        ("SINKS__C__COUNT", "4"),
    ];
    let sinks = read(file, &variables).unwrap();
    let counts: Vec<_> = sinks.iter().map(|(name, sink)| (name.as_str(), sink.count.unwrap().get())).collect();
    assert_eq!(counts, [("Web-Team.eu", 1), ("a__b", 2), ("c", 4)]);
    assert_eq!(sinks["Web-Team.eu"].token.as_deref().unwrap(), ["new"]);
    assert_eq!(sinks["Web-Team.eu"].headers, [("X-Key".to_owned(), "new".to_owned())].into());
    assert_eq!(sinks["c"].enabled, Some(true));
}

#[test]
fn errors_name_the_variable_and_never_quote_its_value() {
    let file = "[sinks.a]\ncount = 1\n[sinks.b-c]\n[sinks.'b.c']\n";
    for (name, value, expected) in [
        ("SINKS__A__COUNT", "planted", "sinks.a.count: expected a whole number"),
        ("SINKS__A__CONT", "planted", "sinks.a.cont: unknown key; did you mean `count`?"),
        ("SINK__A__COUNT", "planted", "sink: unknown key; did you mean `sinks`?"),
        ("SINKS__A__RETRY__MAX", "planted", "sinks.a.retry.max: expected a duration"),
        ("SINKS__A__RETRY", "{ max = 'planted', tries = 1 }", "sinks.a.retry.max: expected a duration"),
        ("SINKS__A__TOKEN", "['planted', ", "sinks.a.token: expected TOML"),
        ("SINKS__A__COUNT__X", "planted", "`count` is not a table"),
        ("SINKS__B_C__COUNT", "1", "could mean `b-c` or `b.c`"),
        ("SINKS__", "planted", "names no key"),
    ] {
        let error = read(file, &[(name, value)]).unwrap_err();
        assert!(error.starts_with(&format!("FAULTGATE_{name}: {expected}")) && !error.contains("planted"), "{error}");
    }
}

#[test]
fn the_variables_that_platforms_inject_are_ignored() {
    let injected = [
        "PORT",
        "PORT_8080_TCP_ADDR",
        "SERVICE_HOST",
        "LOG_LEVEL",
        "ENV_FAULTGATE_SERVER__LISTEN",
        "DB_1_ENV_A__B",
        "ADMIN__EU_SERVICE_HOST",
        "ADMIN__EU_SERVICE_PORT_HTTP",
        "ADMIN__EU_PORT_8081_TCP",
    ];
    assert!(read("", &injected.map(|name| (name, "x"))).unwrap().is_empty());
}
