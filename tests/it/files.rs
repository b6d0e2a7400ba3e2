//! The files that the project ships stay true to the code, and the stores of earlier versions still open.

use std::{fs, path::Path};

use serde_json::Value;

use crate::support::*;

/// Runs `check` with a made-up value for each variable that the config names.
fn check(config: &str) {
    let gate = Gate::bare();
    gate.write("faultgate.toml", config);
    let value =
        |name: &str| if name.ends_with("URL") { "https://example.com/hook" } else { "whsec_MDEyMzQ1Njc4OWFiY2RlZg==" };
    let names = config.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    let output = gate.command("check").envs(names.map(|name| (name, value(name)))).output().unwrap();
    assert!(output.status.success(), "{}\n{config}", String::from_utf8_lossy(&output.stderr));
}

/// The text of all Markdown pages at or below a path.
fn manual(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| manual(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "md") => fs::read_to_string(path).unwrap(),
        Err(_) => String::new(),
    }
}

#[test]
fn the_example_config_and_every_config_in_the_docs_load() {
    check(&fs::read_to_string("config.example.toml").unwrap());
    let text = manual(Path::new("docs")) + &manual(Path::new("README.md"));
    assert!(text.split("```toml\n").skip(1).map(|rest| check(rest.split_once("```").unwrap().0)).count() > 15);
}

#[tokio::test]
async fn the_schemas_are_current_and_the_docs_name_all_that_they_hold() {
    let docs = manual(Path::new("docs"));
    for name in ["event", "config", "api"] {
        let (path, generated) =
            (format!("docs/schemas/{name}.json"), Gate::bare().run(&format!("schema {name}")).await.out);
        assert!(fs::read_to_string(&path).unwrap() == generated, "run: cargo run -- schema {name} > {path}");
        let keys = pointers(&serde_json::from_str(&generated).unwrap()).into_iter().filter(|_| name != "api");
        for key in keys
            .filter_map(|pointer| Some(pointer.rsplit_once("/properties/")?.1.to_owned()))
            .filter(|key| !key.contains('/'))
        {
            assert!(docs.contains(&key), "the docs do not mention `{key}`");
        }
    }
    for event in Fixture::all().iter().map(Fixture::event) {
        let keys = event["details"].as_object().into_iter().flat_map(|details| details.keys());
        keys.for_each(|key| assert!(docs.contains(&format!("`{key}`")), "the docs do not mention details.{key}"));
    }
}

/// `fixtures/stores/README.md` says what the store holds. Its files are never written anew.
#[tokio::test]
async fn a_store_of_schema_version_1_opens_whole() {
    let (service, pager) = (Downstream::answering(200).await, Downstream::answering(202).await);
    let config = "[store]\nretention = 'forever'\n".to_owned()
        + &service.sink("backend", "http", "throttle = '1h'")
        + &pager.sink("pager", "pagerduty", "routing_key = 'key'");
    let mut gate = Gate::configured(&config);
    fs::copy("fixtures/stores/v1.db", gate.path("faultgate.db")).unwrap();
    let expected: Vec<Value> = fs::read_to_string("fixtures/stores/v1.jsonl")
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        each(&gate.run("events list --json").await.lines(), "id"),
        each(expected.iter().map(|line| &line["shown"]), "id")
    );
    for line in &expected {
        let id = line["shown"]["id"].as_str().unwrap();
        let shown = &gate.run(&format!("events show {id}")).await.lines()[0];
        // Later versions may add fields.
        for pointer in pointers(&line["shown"]).iter().filter(|pointer| {
            line["shown"].pointer(pointer).is_some_and(|value| !value.is_object() && !value.is_array())
        }) {
            assert_eq!(shown.pointer(pointer), line["shown"].pointer(pointer), "{id} {pointer}");
        }
        assert_eq!(gate.run(&format!("events show --raw {id}")).await.out, line["raw"]);
    }

    gate.restart().await;
    for line in &expected {
        let answered = gate.offer(line["shown"]["source"].as_str().unwrap(), line["raw"].as_str().unwrap()).await;
        assert_eq!((answered.0, &answered.1["id"]), (200, &line["shown"]["id"]));
    }
    assert_eq!(each(&service.wait_for_taken(1).await, "kind"), ["incident.created"]);
    assert_has(gate.run("dead retry --all").await.out, "Queued 1");
    assert_eq!(service.wait_for_taken(2).await[1]["kind"], "deploy.created");
    gate.send("sentry", Fixture::named("sentry/issue.resolved.json").text).await;
    assert_eq!(service.wait_for_taken(3).await[2]["held_back"], 1);
    assert_eq!(each(&pager.wait_for_taken(1).await, "event_action"), ["resolve"]);
}
