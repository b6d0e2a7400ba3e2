//! The console's files, built into the binary. They hold no data, so they need no token.

use axum::{Router, http::header::CONTENT_TYPE, routing::get};

use super::Admin;

macro_rules! assets {
    ($($name:literal)+) => { [$((concat!("/console/", $name), include_str!($name))),+] };
}

pub(super) fn router() -> Router<Admin> {
    let assets = assets!(
        "icon.svg" "style.css" "forms.css" "lists.css" "app.js" "api.js" "chart.js" "context.js" "dead.js" "dom.js"
        "event.js" "events.js" "forms.js" "glob.js" "mute.js" "mutes.js" "open.js" "overview.js" "rejections.js"
        "sinks.js" "sources.js" "story.js" "subject.js" "subjects.js" "watch.js"
    );
    assets.into_iter().chain([("/", include_str!("index.html"))]).fold(Router::new(), |router, (path, text)| {
        let content_type = match path.rsplit_once('.') {
            Some((_, "js")) => "text/javascript; charset=utf-8",
            Some((_, "css")) => "text/css; charset=utf-8",
            Some((_, "svg")) => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        router.route(path, get(([(CONTENT_TYPE, content_type)], text)))
    })
}
