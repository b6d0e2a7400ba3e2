//! The server's log.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Layer, filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

#[derive(clap::Args)]
pub(super) struct Logging {
    /// The format of the log, which goes to stderr
    #[arg(long, env = "FAULTGATE_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: Format,
    /// error, warn, info or debug. At debug, every delivery gets a line
    #[arg(long, env = "FAULTGATE_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self) {
        let layer =
            tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
        let layer = match self.log_format {
            Format::Text => {
                layer.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
            }
            Format::Json => layer.json().flatten_event(true).boxed(),
        };
        // Other crates' lines can hold URLs and query parameters, and so secrets.
        let ours = Targets::new().with_target("faultgate", self.log_level);
        let _ = tracing_subscriber::registry().with(layer).with(ours).try_init();
    }

    /// Prints a message for the person who started the server. With the JSON format, each line becomes a log record.
    pub fn announce(&self, text: &str) {
        match self.log_format {
            Format::Text => crate::cli::note(text),
            Format::Json => {
                for line in text.lines().filter(|line| !line.is_empty()) {
                    tracing::info!("{}", line.trim());
                }
            }
        }
    }
}
