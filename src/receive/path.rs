//! Reading a request's path: `/webhooks/NAME/TOKEN`, perhaps after the path of `server.public_url`.

const WEBHOOKS: &str = "/webhooks/";

#[derive(Debug, PartialEq)]
pub(super) struct WebhookPath<'a> {
    /// What stands in the place of a source's name.
    pub name: &'a str,
    /// What follows the name, which may be a token.
    pub rest: &'a str,
    /// Whether what comes before `/webhooks/` is nothing, or the configured prefix.
    pub is_served: bool,
}

impl<'a> WebhookPath<'a> {
    /// Gives `None` for a path without `/webhooks/`.
    pub fn read(path: &'a str, prefix: &str) -> Option<Self> {
        let served = [prefix, ""].into_iter().find_map(|prefix| path.strip_prefix(prefix)?.strip_prefix(WEBHOOKS));
        let after = served.or_else(|| Some(path.split_once(WEBHOOKS)?.1))?;
        let (name, rest) = after.split_once('/').unwrap_or((after, ""));
        Some(Self { name, rest, is_served: served.is_some() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_may_itself_be_called_webhooks() {
        for path in ["/webhooks/webhooks/shop/token", "/webhooks/shop/token"] {
            let wanted = WebhookPath { name: "shop", rest: "token", is_served: true };
            assert_eq!(WebhookPath::read(path, "/webhooks"), Some(wanted));
        }
    }
}
