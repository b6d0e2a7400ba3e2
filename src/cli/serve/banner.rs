//! What a server prints when it has started.

use std::net::SocketAddr;

use crate::{
    Config,
    cli::ConfigFile,
    config::{User, reachable_locally},
};

pub(super) fn banner(file: &ConfigFile, config: &Config, address: SocketAddr, admin: Option<SocketAddr>) -> String {
    let mut text = format!(
        "faultgate {} is listening on {address}, with its store at {}\n",
        env!("CARGO_PKG_VERSION"),
        config.store
    );
    let width = config.sources.keys().map(String::len).fold("console".len(), usize::max);
    for source in config.sources.values() {
        text += &format!("\n  {:width$}  {}", source.name, source.url(&config.server.base_url(address)));
    }
    if let Some(admin) = admin.map(reachable_locally) {
        let is_shared = config.admin.iter().flat_map(|admin| &admin.users).any(|(user, _)| user.name == User::SHARED);
        let token = if is_shared { "admin.token from" } else { "your token from admin.users in" };
        text += &format!("\n  {:width$}  http://{admin}/ (sign in with {token} {})", "console", file.describe());
    }
    if let Some(source) = config.sources.keys().next_back() {
        let program =
            std::env::args_os().next().map_or("faultgate".into(), |program| program.to_string_lossy().into_owned());
        let named = file.named().map(|path| format!(" --config {}", path.display())).unwrap_or_default();
        text += &format!("\n\nTry it: {program} send {source}{named}");
    }
    text + "\n"
}
