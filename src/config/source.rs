//! Reads the `[sources.NAME]` tables.

use std::{collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    event::Severity,
    settings::{Many, Problem, Span, Table, network},
    support::secret::{MASK, Secret},
    vendor::{Mapping, Vendor},
};

/// A shorter token could be guessed.
const SHORT_TOKEN: usize = 16;

#[derive(Deserialize, JsonSchema)]
pub(super) struct SourceOptions {
    /// `rollbar`, `bugsnag`, `sentry` or `rootly`. The default is the source's name.
    vendor: Option<String>,
    /// The vendor's signing secret, for Sentry and Rootly; during a rotation, several.
    secret: Option<Many<Secret>>,
    /// A token of your choosing that requests must carry; during a rotation, several.
    token: Option<Many<Secret>>,
    /// Allows a source with neither a secret nor a token.
    #[serde(default)]
    insecure: bool,
    /// The addresses and CIDR ranges that may send. `vendor` stands for the vendor's published ones.
    allow_ips: Option<Many<String>>,
    /// How far the time in Rootly's signature may be from ours. The default is 10m.
    tolerance: Option<Span>,
    /// How long an equal state change counts as a duplicate. The default is 30m.
    dedupe_window: Option<Span>,
    /// Resolves an error or an alert that has had no event for this long. It is off by default.
    resolve_after: Option<Span>,
    /// With `[watch]`: gives a notice when the source has had no delivery for this long. It is off by default.
    silent_after: Option<Span>,
    /// Project names by the vendor's id.
    #[serde(default)]
    projects: BTreeMap<String, String>,
    /// Severities by the vendor's name for them.
    #[serde(default)]
    severities: BTreeMap<String, Severity>,
}

/// One URL that a vendor sends to. A request must pass every check that is configured for it.
pub(crate) struct Source {
    pub name: String,
    pub vendor: &'static Vendor,
    pub secrets: Vec<Secret>,
    pub tokens: Vec<Secret>,
    /// The networks that may send. An empty list allows every address.
    pub allow_ips: Vec<IpNet>,
    pub tolerance: Duration,
    pub dedupe_window: Duration,
    pub resolve_after: Option<Duration>,
    pub silent_after: Option<Duration>,
    pub mapping: Mapping,
}

impl Source {
    pub(super) fn new(name: &str, mut table: Table<'_>, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let options: SourceOptions = table.take()?;
        table.finish()?;
        let vendor = match &options.vendor {
            Some(vendor) => Vendor::find(vendor).map_err(|cause| table.problem("vendor", cause))?,
            None => {
                Vendor::find(name).map_err(|cause| table.problem("", format!("`vendor` is missing, and {cause}")))?
            }
        };
        let (secrets, tokens) =
            (options.secret.as_deref().unwrap_or_default(), options.token.as_deref().unwrap_or_default());
        let label = vendor.label;
        if !secrets.is_empty() && vendor.signing.is_none() {
            return Err(table.problem("secret", format!("{label} does not sign its webhooks, so a secret would check nothing; use `token`, and put it in the URL")));
        }
        if secrets.is_empty() && tokens.is_empty() {
            let keys = if vendor.signing.is_some() { "`secret` or `token`" } else { "`token`" };
            let shared = if options.allow_ips.is_some() {
                format!(" (`allow_ips` is not enough: every {label} customer sends from the same addresses)")
            } else {
                String::new()
            };
            if !options.insecure {
                return Err(table.problem(
                    "",
                    format!("anyone could send to this source{shared}; set {keys}, or say insecure = true"),
                ));
            }
            warnings.push(table.problem("insecure", format!("anyone can send to this source; set {keys}")));
        }
        if tokens.iter().any(|token| token.expose().len() < SHORT_TOKEN) {
            warnings
                .push(table.problem("token", "is short enough to be guessed; make one with `openssl rand -hex 16`"));
        }

        let mut allow_ips = Vec::new();
        for entry in options.allow_ips.as_deref().unwrap_or_default() {
            let entries = if entry == "vendor" { vendor.addresses } else { &[entry.as_str()] };
            for entry in entries {
                allow_ips.push(
                    network(entry).map_err(|cause| table.problem("allow_ips", format!("{cause}, nor \"vendor\"")))?,
                );
            }
        }
        let severities =
            options.severities.into_iter().map(|(name, severity)| (name.to_lowercase(), severity)).collect();
        Ok(Self {
            name: name.to_owned(),
            vendor,
            secrets: secrets.to_vec(),
            tokens: tokens.to_vec(),
            allow_ips,
            tolerance: Span::or(options.tolerance, Duration::from_mins(10)),
            dedupe_window: Span::or(options.dedupe_window, Duration::from_mins(30)),
            resolve_after: options.resolve_after.map(|span| span.0),
            silent_after: options.silent_after.map(|span| span.0),
            mapping: Mapping { projects: options.projects, severities },
        })
    }

    /// The URL to give the vendor, with its token masked.
    pub fn url(&self, base: &str) -> String {
        self.url_with(base, |_| MASK.to_owned())
    }

    /// The URL to give the vendor, with its first token in the clear.
    pub fn secret_url(&self, base: &str) -> String {
        self.url_with(base, |token| {
            url::form_urlencoded::byte_serialize(token.expose().as_bytes()).collect::<String>().replace('+', "%20")
        })
    }

    fn url_with(&self, base: &str, show: impl Fn(&Secret) -> String) -> String {
        let query = self.tokens.first().map(|token| format!("?auth={}", show(token)));
        format!("{base}/webhooks/{}{}", self.name, query.unwrap_or_default())
    }

    /// The steps to take in the vendor's settings so that it sends to this source.
    pub fn setup(&self) -> &'static [&'static str] {
        let has_only_tokens = self.secrets.is_empty() && !self.tokens.is_empty();
        self.vendor.token_setup.filter(|_| has_only_tokens).unwrap_or(self.vendor.setup)
    }

    /// The checks that requests must pass.
    pub fn checks(&self) -> Vec<&'static str> {
        let checks =
            [("signature", self.secrets.len()), ("token", self.tokens.len()), ("address", self.allow_ips.len())];
        checks.into_iter().filter(|(_, count)| *count > 0).map(|(check, _)| check).collect()
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn a_sentry_source_with_only_a_token_has_the_plugins_steps() {
        for (keys, word) in [("token = 't'", "WebHooks plugin"), ("token = 't'\nsecret = 's'", "internal integration")]
        {
            let config = Config::from_toml(&format!("[sources.sentry]\n{keys}"), ".").unwrap();
            assert!(config.sources["sentry"].setup()[0].contains(word), "{keys}");
        }
    }
}
