//! Reads the `[sources.NAME]` tables.

use std::{borrow::Cow, collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, de::IgnoredAny};

use super::Config;
use crate::{
    event::{Event, Redactor, Severity},
    settings::{Many, Problem, Span, Table, network},
    source::{RuleSchema, Rules, Scheme, SchemeSchema, without_credentials},
    toolkit::secret::{MASK, Secret},
    vendor::{HeaderMap, Mapping, Normalized, ParseError, Vendor, first_event},
};

/// A shorter token could be guessed.
const SHORT_TOKEN: usize = 16;

#[derive(Deserialize, JsonSchema)]
pub(super) struct SourceOptions {
    /// `rollbar`, `bugsnag`, `sentry`, `rootly`, `alertmanager`, `grafana`, `github`, `bugsink`, `glitchtip`, or `custom`
    /// for any other sender. The default is the source's name.
    vendor: Option<String>,
    /// The vendor's signing secret, for Sentry, Rootly, Grafana, GitHub and a custom sender; during a rotation, several.
    secret: Option<Many<Secret>>,
    /// How a custom sender signs with the secret: `standard-webhooks`, or a table that describes an HMAC of the body.
    #[serde(rename = "signature")]
    #[schemars(with = "Option<SchemeSchema>")]
    _signature: Option<IgnoredAny>,
    /// For a custom or a built-in sender: the rules that make events of its bodies. The first that fits is used.
    #[serde(rename = "events")]
    #[schemars(with = "Option<Vec<RuleSchema>>")]
    _events: Option<IgnoredAny>,
    /// A token of your choosing that requests must carry; during a rotation, several.
    token: Option<Many<Secret>>,
    /// Allows a source with neither a secret nor a token.
    #[serde(default)]
    insecure: bool,
    /// The addresses and CIDR ranges that may send. `vendor` stands for the vendor's published ones.
    allow_ips: Option<Many<String>>,
    /// How far the time in a signature of Rootly or Standard Webhooks may be from ours. The default is 10m.
    tolerance: Option<Span>,
    /// How long an equal state change counts as a duplicate. The default is 30m.
    dedupe_window: Option<Span>,
    /// Resolves an error or an alert that has had no event and no duplicate for this long. It is off by default.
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
    /// How its requests are signed. It is set if there are secrets.
    pub scheme: Option<Scheme>,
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
        let (signature, rules) = (Scheme::take(&mut table)?, table.tables("events")?);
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
        if let Some(key) = ["signature", "events"].into_iter().find(|key| table.has(key) && !vendor.takes_rules()) {
            return Err(table.problem(key, format!("only applies with vendor = \"custom\"; {label}'s are built in")));
        }
        let scheme = scheme(&table, vendor, signature, secrets)?;
        if secrets.is_empty() && tokens.is_empty() {
            let keys = if vendor.may_sign() { "`secret` or `token`" } else { "`token`" };
            let shared = if options.allow_ips.is_some() && !vendor.profile().addresses.is_empty() {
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
        if let Some(note) = vendor.profile().lost_resolves.filter(|_| options.resolve_after.is_none()) {
            warnings.push(table.problem("", note));
        }

        let mut allow_ips = Vec::new();
        for entry in options.allow_ips.as_deref().unwrap_or_default() {
            let entries = if entry == "vendor" { vendor.profile().addresses } else { &[entry.as_str()] };
            if entries.is_empty() {
                return Err(
                    table.problem("allow_ips", format!("no published addresses of {label} are known; list them here"))
                );
            }
            for entry in entries {
                allow_ips.push(
                    network(entry).map_err(|cause| table.problem("allow_ips", format!("{cause}, nor \"vendor\"")))?,
                );
            }
        }
        let severities =
            options.severities.into_iter().map(|(name, severity)| (name.to_lowercase(), severity)).collect();
        let mut mapping = Mapping { projects: options.projects, severities, rules: None };
        if !rules.is_empty() {
            mapping.rules = Some(Box::new(Rules::new(rules, &mapping, warnings)?));
        }
        Ok(Self {
            name: name.to_owned(),
            vendor,
            scheme,
            secrets: secrets.to_vec(),
            tokens: tokens.to_vec(),
            allow_ips,
            tolerance: Span::or(options.tolerance, Duration::from_mins(10)),
            dedupe_window: Span::or(options.dedupe_window, Duration::from_mins(30)),
            resolve_after: options.resolve_after.map(|span| span.0),
            silent_after: options.silent_after.map(|span| span.0),
            mapping,
        })
    }

    /// The headers from which a request's event is made. For rules they are all stored, so the credentials go here.
    pub fn readable_headers<'a>(&self, headers: &'a HeaderMap, redactor: &Redactor) -> Cow<'a, HeaderMap> {
        if !self.vendor.takes_rules() {
            return Cow::Borrowed(headers);
        }
        let (signature, own) = (self.scheme.as_ref().and_then(Scheme::header), self.tokens.iter().chain(&self.secrets));
        Cow::Owned(without_credentials(headers, signature, own, redactor))
    }

    /// The events for a body, with the source's settings. `headers` must be [readable](Source::readable_headers).
    pub fn ingest(
        &self,
        redactor: &Redactor,
        headers: &HeaderMap,
        body: &[u8],
        limit: usize,
    ) -> Result<Vec<Normalized>, ParseError> {
        self.vendor.ingest(&self.name, &self.mapping, redactor, headers, body, limit)
    }

    /// The events that the server would make of a request. It fails if any of them would be unparsed.
    pub fn events(&self, redactor: &Redactor, headers: &HeaderMap, body: &[u8]) -> Result<Vec<Event>, ParseError> {
        self.vendor.events(&self.name, &self.mapping, redactor, &self.readable_headers(headers, redactor), body)
    }

    /// Signs a request as the source's sender would, if it has a secret.
    pub fn sign(&self, headers: &mut HeaderMap, body: &[u8]) {
        if let Some(scheme) = &self.scheme {
            scheme.sign(&self.secrets, headers, body);
        }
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
        self.vendor.profile().token_setup.filter(|_| has_only_tokens).unwrap_or(self.vendor.profile().setup)
    }

    /// The checks that requests must pass.
    pub fn checks(&self) -> Vec<&'static str> {
        let checks =
            [("signature", self.secrets.len()), ("token", self.tokens.len()), ("address", self.allow_ips.len())];
        checks.into_iter().filter(|(_, count)| *count > 0).map(|(check, _)| check).collect()
    }
}

impl Config {
    /// The event that a source makes of a body, with its rules and this config's redaction, or `None` if there is no
    /// such source. It does not verify the body. Of a body that gives several events, this is the first.
    pub fn normalize(&self, source: &str, headers: &HeaderMap, body: &[u8]) -> Option<Result<Event, ParseError>> {
        Some(self.normalize_all(source, headers, body)?.and_then(first_event))
    }

    /// Like [`Config::normalize`], but gives all of a body's events.
    pub fn normalize_all(
        &self,
        source: &str,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Option<Result<Vec<Event>, ParseError>> {
        Some(self.sources.get(source)?.events(&self.redactor, headers, body))
    }
}

/// The scheme that checks the secrets: the vendor's own, or the one in `signature`.
fn scheme(
    table: &Table<'_>,
    vendor: &'static Vendor,
    signature: Option<Scheme>,
    secrets: &[Secret],
) -> Result<Option<Scheme>, Problem> {
    if secrets.is_empty() {
        return signature.map_or(Ok(None), |_| Err(table.problem("signature", "needs the sender's `secret`; add it")));
    }
    let scheme = signature.or(vendor.signing.as_ref().map(Scheme::Vendor)).ok_or_else(|| match vendor.label {
        _ if vendor.is_custom() => {
            table.problem("secret", "needs a `signature` that says how the sender signs; add one, or use `token`")
        }
        label => table.problem("secret", format!("{label} does not sign its webhooks, so a secret would check nothing; use `token`, and put it in the URL")),
    })?;
    secrets
        .iter()
        .try_for_each(|secret| scheme.check_secret(secret))
        .map_err(|cause| table.problem("secret", cause))?;
    Ok(Some(scheme))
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
