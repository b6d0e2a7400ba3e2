//! How a custom sender proves itself.

use base64::{Engine, engine::general_purpose::STANDARD};
use faultgate::event::Time;
use ring::hmac;

use super::*;

#[tokio::test]
async fn an_hmac_is_checked_as_the_config_describes_it() {
    type Write = fn(&[u8]) -> String;
    let schemes: [(_, _, Write); 3] = [
        ("", hmac::HMAC_SHA256, |mac| hex::encode_upper(mac)),
        (", algorithm = 'sha1', prefix = 'v1='", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, |mac| {
            format!("v1=00, v1={}", hex::encode(mac))
        }),
        (", algorithm = 'sha512', encoding = 'base64', prefix = 'HMAC '", hmac::HMAC_SHA512, |mac| {
            format!("HMAC {}", STANDARD.encode(mac))
        }),
    ];
    let source = |(index, (keys, ..)): (usize, &(&str, _, _))| {
        format!(
            "[sources.s{index}]\nvendor = 'custom'\nsecret = ['new', 'old']\nsignature = {{ header = 'X-Proof'{keys} }}\n"
        )
    };
    let gate = Gate::start(&schemes.iter().enumerate().map(source).collect::<String>()).await;
    for (index, (_, algorithm, write)) in schemes.into_iter().enumerate() {
        let name = format!("s{index}");
        // The large body takes the check that comes before it is read.
        let large = format!("kind=other&message={}", "a".repeat(100_000));
        for (secret, body, status) in [("new", "kind=other", 202), ("old", &large, 202), ("wrong", "kind=other", 401)] {
            let mac = write(hmac::sign(&hmac::Key::new(algorithm, secret.as_bytes()), body.as_bytes()).as_ref());
            assert_eq!(offer(&gate, &name, &[("x-proof", &mac)], body).await.0, status, "{name} {secret}");
        }
        assert_has(offer(&gate, &name, &[], "kind=other").await.1, "no X-Proof header");
        assert_eq!(offer(&gate, &name, &[("x-proof", "")], "kind=other").await.0, 401);
        assert_has(gate.run(&format!("send {name} --url {}", gate.url(""))).await.out, "accepted");
    }
}

#[tokio::test]
async fn standard_webhooks_needs_a_known_key_and_a_recent_time() {
    let keys = ["whsec_bmV3ZXIta2V5LW9mLXRoaXJ0eS10d28tYnl0ZXMuLi4=", "whsec_b2xkZXIta2V5LTAxMjM0NTY3ODlhYmNk"];
    let gate =
        Gate::start(&hub(&format!("secret = {keys:?}\nsignature = 'standard-webhooks'\ntolerance = '5m'"))).await;
    for (key, age, id, said) in [
        (keys[1], 400, "a", "clock is off"),
        (keys[1], -400, "a", "clock is off"),
        ("whsec_b3RoZXI=", 0, "a", "does not match"),
        (keys[0], 0, "b", "does not match"),
        (keys[1], 0, "a", "accepted"),
        (keys[0], 9, "a", "duplicate"),
    ] {
        let at = Time::now().millis() / 1000 - age;
        let signature = standardwebhooks::Webhook::new(key).unwrap().sign("a", at, b"kind=other").unwrap();
        let (at, signatures) = (at.to_string(), format!("v1a,AAAA {signature}"));
        let headers = [("webhook-id", id), ("webhook-timestamp", &at), ("webhook-signature", &signatures)];
        assert_has(offer(&gate, "hub", &headers, "kind=other").await.1, said);
    }
}
