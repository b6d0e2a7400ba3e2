//! OAuth 2.0's client credentials grant (RFC 6749, section 4.4): fetching a token, and keeping it while it lasts.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use reqwest::{
    Client, Url,
    header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Mutex;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::{
    answer::{Answer, seconds},
    credentials::{basic_credentials, secret_header, web_url},
    mask::{Mask, QUOTE},
};
use crate::{
    settings::{Problem, Table},
    sink::SinkError,
    support::text::with_causes,
    toolkit::secret::Secret,
};

/// A token is given up this long before it expires, or a quarter of its life before if that is less.
const MARGIN: Duration = Duration::from_secs(30);

/// The wait for the issuer is shorter than a sink's default `timeout`, so that the error names the issuer.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
pub(super) struct Options {
    /// The issuer's token endpoint.
    token_url: Secret,
    /// The client's id at the issuer.
    client_id: Secret,
    /// The client's secret.
    client_secret: Secret,
    /// The scopes to ask for.
    #[serde(default)]
    scopes: Vec<String>,
    /// More parameters for the token request, such as Auth0's `audience`.
    #[serde(default)]
    params: BTreeMap<String, String>,
}

pub(super) struct Token {
    pub secret: Secret,
    pub header: HeaderValue,
    /// This is `None` if the issuer gave no lifetime. The token then serves until the service refuses it.
    renew_at: Option<Instant>,
}

/// Where the client's id and secret go. Issuers differ in which they take.
#[derive(Clone, Copy, Default, PartialEq)]
enum ClientAuth {
    #[default]
    Basic,
    Form,
}

#[derive(Default)]
struct State {
    token: Option<Arc<Token>>,
    /// The form of client authentication that the issuer last accepted.
    client_auth: ClientAuth,
    failure: Option<(Instant, SinkError)>,
}

pub(super) struct Issuer {
    url: Url,
    options: Options,
    /// The lock is held during a fetch, so that requests which need a token at the same time share that fetch.
    state: Mutex<State>,
}

impl Issuer {
    pub fn new(table: &Table<'_>, options: Options) -> Result<Self, Problem> {
        let url = web_url(table, "oauth2.token_url", options.token_url.expose())?;
        let is_own = |name: &&String| match name.as_str() {
            "grant_type" | "client_id" | "client_secret" => true,
            name => name == "scope" && !options.scopes.is_empty(),
        };
        if let Some(name) = options.params.keys().find(is_own) {
            return Err(table.problem(&format!("oauth2.params.{name}"), "is already part of the request; remove it"));
        }
        Ok(Self { url, options, state: Mutex::default() })
    }

    /// A token that has not expired, and is not the one that the service has just `refused`.
    pub async fn token(&self, client: &Client, refused: Option<&Arc<Token>>) -> Result<Arc<Token>, SinkError> {
        let asked_at = Instant::now();
        let mut state = self.state.lock().await;
        if let Some(token) = &state.token {
            let is_refused = refused.is_some_and(|refused| Arc::ptr_eq(refused, token));
            if is_refused || token.renew_at.is_some_and(|at| at <= asked_at) {
                state.token = None;
            }
        }
        if let Some(token) = &state.token {
            return Ok(token.clone());
        }
        // Requests that waited for a fetch also share the fetch's failure.
        if let Some((_, error)) = state.failure.as_ref().filter(|(at, _)| *at > asked_at) {
            return Err(error.clone());
        }
        let fetched = self.fetch(client, &mut state.client_auth).await.map(Arc::new);
        (state.token, state.failure) =
            (fetched.clone().ok(), fetched.clone().err().map(|error| (Instant::now(), error)));
        fetched
    }

    async fn fetch(&self, client: &Client, client_auth: &mut ClientAuth) -> Result<Token, SinkError> {
        let began = Instant::now();
        let mut answer = self.ask(client, *client_auth).await?;
        if matches!(answer.status(), 400 | 401) {
            let other = if *client_auth == ClientAuth::Basic { ClientAuth::Form } else { ClientAuth::Basic };
            if let Some(second) = self.ask(client, other).await.ok().filter(Answer::is_success) {
                (answer, *client_auth) = (second, other);
            }
        }
        let grant = answer.json();
        let secret = grant["access_token"].as_str().filter(|token| answer.is_success() && !token.is_empty());
        let header = secret.and_then(|token| secret_header(&format!("Bearer {token}")));
        let (secret, header) = secret.zip(header).ok_or_else(|| self.failure(&answer))?;
        // Some issuers send the number as text.
        let life = grant["expires_in"].as_f64().or_else(|| grant["expires_in"].as_str()?.trim().parse().ok());
        let renew_at = life.and_then(seconds).and_then(|life| began.checked_add(life - MARGIN.min(life / 4)));
        Ok(Token { secret: Secret::new(secret), header, renew_at })
    }

    async fn ask(&self, client: &Client, client_auth: ClientAuth) -> Result<Answer, SinkError> {
        let mut request = client.post(self.url.clone()).timeout(TIMEOUT).body(self.form(client_auth));
        request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").header(ACCEPT, "application/json");
        if client_auth == ClientAuth::Basic
            && let Some(header) = secret_header(&format!("Basic {}", self.basic().expose()))
        {
            request = request.header(AUTHORIZATION, header);
        }
        let response = request.send().await.map_err(|error| {
            let cause = self.mask().text(&with_causes(&error.without_url()));
            SinkError::unavailable(format!("oauth2: cannot reach the token's issuer: {cause}"))
        })?;
        Ok(Answer::read_whole(response).await)
    }

    fn form(&self, client_auth: ClientAuth) -> String {
        let Options { client_id, client_secret, scopes, params, .. } = &self.options;
        let mut form = Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials").extend_pairs(params);
        if !scopes.is_empty() {
            form.append_pair("scope", &scopes.join(" "));
        }
        if client_auth == ClientAuth::Form {
            form.append_pair("client_id", client_id.expose()).append_pair("client_secret", client_secret.expose());
        }
        form.finish()
    }

    /// RFC 6749 has the client's id and secret form-encoded before they become Basic credentials.
    fn basic(&self) -> Secret {
        basic_credentials(&form_encoded(&self.options.client_id), &form_encoded(&self.options.client_secret))
    }

    /// The error for an answer without a token. Only two fields are quoted, since the rest may hold a token after all.
    fn failure(&self, answer: &Answer) -> SinkError {
        let words = ["error", "error_description"].into_iter().filter_map(|field| answer.json()[field].as_str());
        let words: String = words.map(|words| format!(": {}", self.mask().quote(words, QUOTE))).collect();
        let said = format!("HTTP {}{words}", answer.status());
        // A success that is not JSON has broken off, or is a proxy's maintenance page.
        let is_down = matches!(answer.status(), 408 | 429 | 500..)
            || (answer.is_success() && answer.json().is_null())
            || matches!(answer.json()["error"].as_str(), Some("temporarily_unavailable" | "server_error"));
        if is_down {
            let error = SinkError::unavailable(format!("oauth2: the token's issuer gave no token: {said}"));
            return SinkError { retry_after: answer.retry_after(), ..error };
        }
        SinkError::misconfigured(format!(
            "oauth2: the token's issuer refused: {said}; check token_url, client_id, client_secret, scopes and params"
        ))
    }

    fn mask(&self) -> Mask {
        let secret = &self.options.client_secret;
        Mask::new(&self.url, &HeaderMap::new(), Some(secret), vec![Secret::new(form_encoded(secret)), self.basic()])
    }
}

fn form_encoded(text: &Secret) -> String {
    byte_serialize(text.expose().as_bytes()).collect()
}
