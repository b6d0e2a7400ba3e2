//! The recipes in the docs, each loaded from its page.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::*;

const TITLE: &str = "A \"quoted\" \\ title, é";

fn blocks(language: &str) -> Vec<String> {
    let page = std::fs::read_to_string("docs/sinks/recipes.md").unwrap();
    page.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split_once("```").unwrap().0.to_owned()).collect()
}

/// A recipe with `origin` in place of its own host, and each variable set to `secret`.
pub fn recipe(name: &str, origin: &str) -> String {
    let recipe = blocks("toml").into_iter().find(|block| block.starts_with(&format!("[sinks.{name}]"))).unwrap();
    let recipe = regex::Regex::new(r#"https?://[^/"]+"#).unwrap().replace(&recipe, origin);
    regex::Regex::new(r"\$\{\w+\}").unwrap().replace_all(&recipe, "secret").into_owned()
}

/// Runs a recipe, and sends it a full event from the past and a bare one.
async fn run(name: &str, origin: &str) -> Gate {
    let gate = Gate::start(&recipe(name, origin)).await;
    gate.send("bugsnag", Fixture::named("bugsnag/exception.json").text).await;
    gate.wait_for_sink(name, "delivered", 1).await;
    gate.send("rollbar", occurrence(1, TITLE)).await;
    gate.wait_for_sink(name, "delivered", 2).await;
    gate
}

/// The two requests of a recipe.
async fn requests(name: &str, status: u16, answer: Value) -> [Seen; 2] {
    let service = Downstream::with(move |_| Reply::json(status, answer.clone())).await;
    run(name, &service.url).await;
    service.requests().try_into().unwrap()
}

#[tokio::test]
async fn loki() {
    let [full, _] = requests("loki", 200, json!({})).await;
    assert_eq!((full.uri.as_str(), full.headers["x-scope-orgid"].to_str().unwrap()), ("/otlp/v1/logs", "ops"));
    let record = &full.json["resourceLogs"][0]["scopeLogs"][0]["logRecords"][0];
    assert_has(&record["attributes"], "2026-03-14T09:26:53.589Z");
}

#[tokio::test]
async fn splunk() {
    let [full, bare] = requests("splunk", 200, json!({ "text": "Success", "code": 0 })).await;
    assert_eq!(full.uri, "/services/collector/event");
    assert_eq!(full.headers["authorization"], "Splunk secret");
    assert_eq!((&full.json["time"], &full.json["source"]), (&json!(1_773_480_413.589), &json!("bugsnag")));
    assert_eq!(bare.json["event"]["title"], TITLE);
}

#[tokio::test]
async fn datadog() {
    let [full, bare] = requests("datadog", 202, json!({})).await;
    assert_eq!((full.uri.as_str(), full.headers["dd-api-key"].to_str().unwrap()), ("/api/v2/logs", "secret"));
    let shown = ["ddtags", "service", "status"].map(|field| full.json[0][field].as_str().unwrap());
    assert_eq!(shown, ["vendor:bugsnag,env:production", "payouts", "error"]);
    assert_eq!([&bare.json[0]["message"], &bare.json[0]["service"]], [TITLE, "rollbar"]);
}

#[tokio::test]
async fn clickhouse() {
    let [full, bare] = requests("clickhouse", 200, json!({})).await;
    assert_eq!(full.uri, "/?query=INSERT+INTO+faultgate+FORMAT+JSONEachRow");
    assert_eq!((&full.json["time"], &bare.json["project"]), (&json!(1_773_480_413), &json!("")));
    assert_eq!(serde_json::from_str::<Value>(bare.json["event"].as_str().unwrap()).unwrap()["title"], TITLE);
}

#[tokio::test]
async fn ntfy() {
    let [full, bare] = requests("ntfy", 200, json!({})).await;
    assert_eq!((full.uri.as_str(), full.headers["authorization"].to_str().unwrap()), ("/", "Bearer secret"));
    assert_has(&full.json["click"], "https://app.bugsnag.com");
    assert_eq!(
        ["topic", "title", "message"].map(|field| &bare.json[field]),
        ["errors", "rollbar: error.occurred", TITLE]
    );
    assert_eq!(bare.json["priority"], 3);
}

#[tokio::test]
#[ignore = "needs clickhouse-server"]
async fn a_real_clickhouse_stores_each_event_once() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let user = "<password>secret</password><networks><ip>127.0.0.1</ip></networks><profile>default</profile><quota>default</quota>";
    let config = format!(
        "<yandex><listen_host>127.0.0.1</listen_host><http_port>{port}</http_port><path>./</path>\
         <logger><console>1</console></logger><mark_cache_size>1000000</mark_cache_size>\
         <profiles><default/></profiles><quotas><default/></quotas><users><faultgate>{user}</faultgate></users></yandex>"
    );
    std::fs::write(folder.path().join("config.xml"), config).unwrap();
    let mut server = Command::new("clickhouse-server");
    let _server = Process::start(server.arg("--config-file=config.xml").current_dir(&folder).stderr(Stdio::null()));
    wait_for_port(port).await;
    let origin = format!("http://127.0.0.1:{port}");
    let query = async |sql: &str| {
        let request = client(None).post(&origin).basic_auth("faultgate", Some("secret")).body(sql.to_owned());
        request.send().await.unwrap().text().await.unwrap()
    };
    assert_eq!(query(&blocks("sql")[0]).await, "");

    let gate = run("clickhouse", &origin).await;
    gate.run("replay --sink clickhouse --since 1h").await;
    gate.wait_for_sink("clickhouse", "delivered", 4).await;
    let rows =
        query("SELECT toUInt32(time) AS at, project, title, event FROM faultgate FINAL ORDER BY project FORMAT JSON")
            .await;
    let rows = &serde_json::from_str::<Value>(&rows).unwrap()["data"];
    assert_eq!(each(rows.as_array().unwrap(), "project"), ["", "payouts"]);
    assert_eq!((&rows[0]["title"], &rows[1]["at"]), (&json!(TITLE), &json!(1_773_480_413)));
    assert_eq!(serde_json::from_str::<Value>(rows[0]["event"].as_str().unwrap()).unwrap()["title"], TITLE);
}
