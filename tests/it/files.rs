//! The files that the project ships stay true to the code.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::support::*;

/// Runs `check` with a made-up value for each variable that the config names.
fn check(config: &str) {
    let gate = Gate::bare();
    gate.write("faultgate.toml", config);
    // Base64 of 32 bytes suits every kind of secret, and each name gets its own.
    let value = |name: &str| match (name.replace('_', "") + &"A".repeat(43))[..43].to_owned() + "=" {
        _ if name.ends_with("URL") => "https://example.com/hook".to_owned(),
        key if name.ends_with("KEY") => key,
        key => format!("whsec_{key}"),
    };
    let names = config.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    let output = gate.command("check").envs(names.map(|name| (name, value(name)))).output().unwrap();
    assert!(output.status.success(), "{}\n{config}", String::from_utf8_lossy(&output.stderr));
}

/// All Markdown pages at or below a path.
fn pages(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| pages(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension == "md") => vec![path.to_owned()],
        Err(_) => Vec::new(),
    }
}

fn manual(path: &Path) -> String {
    pages(path).iter().map(|page| fs::read_to_string(page).unwrap()).collect()
}

/// A page without its blocks of code, where `#` begins no heading.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    text.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading_and_every_page_is_linked() {
    let (link, mut broken, mut linked) = (regex::Regex::new(r"\]\(([^):]+)\)").unwrap(), Vec::new(), Vec::new());
    for page in pages(Path::new("docs")).into_iter().chain([PathBuf::from("README.md")]) {
        for (_, [target]) in link.captures_iter(&prose(&page)).map(|found| found.extract()) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || prose(&file).lines().any(|line| line.starts_with('#') && anchor(line) == wanted);
            if !file.exists() || !(wanted.is_empty() || has_heading()) {
                broken.push(format!("{}: {target}", page.display()));
            }
            linked.extend(file.canonicalize().ok().filter(|_| page == Path::new("README.md")));
        }
    }
    assert_eq!(broken, [""; 0]);
    for page in pages(Path::new("docs")) {
        assert!(linked.contains(&page.canonicalize().unwrap()), "the README has no link to {}", page.display());
    }
}

#[test]
fn the_example_config_and_every_config_in_the_docs_load() {
    check(&fs::read_to_string("config.example.toml").unwrap());
    let text = manual(Path::new("docs")) + &manual(Path::new("README.md"));
    let configs = Vec::from_iter(text.split("```toml\n").skip(1).map(|rest| rest.split_once("```").unwrap().0));
    for config in &configs {
        check(config);
    }
    assert!(configs.len() > 15);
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
        for key in keys {
            assert!(docs.contains(&format!("`{key}`")), "the docs do not mention details.{key}");
        }
    }
}
