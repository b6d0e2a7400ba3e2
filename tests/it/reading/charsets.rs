//! Bodies that are not UTF-8, and name no charset.

use encoding_rs::{GBK, SHIFT_JIS, UTF_8, WINDOWS_1251, WINDOWS_1252};
use faultgate::vendor::{HeaderMap, Vendor};

#[test]
fn a_charset_that_is_not_named_is_guessed_and_the_event_says_so() {
    let custom = Vendor::named("custom").unwrap();
    for (encoding, title) in [
        (WINDOWS_1251, "Не удалось подключиться к базе данных"),
        (GBK, "无法连接到数据库服务器，请稍后重试"),
        (SHIFT_JIS, "データベースに接続できませんでした"),
        (WINDOWS_1252, "Größe für España"),
        (UTF_8, "Не удалось"),
    ] {
        let bytes = encoding.encode(title).0;
        let json = [br#"{"kind": "alert.triggered", "title": ""#, &*bytes, b"\"}"].concat();
        let escaped = percent_encoding::percent_encode(&bytes, percent_encoding::NON_ALPHANUMERIC);
        for body in [json, format!("kind=alert.triggered&title={escaped}").into_bytes()] {
            let event = custom.normalize(&HeaderMap::new(), &body).unwrap();
            let guess = event.details.get("charset_guessed").and_then(|name| name.as_str());
            assert_eq!((&*event.title, guess), (title, (encoding != UTF_8).then_some(encoding.name())));

            let named = format!("text/plain; charset={}", encoding.name()).parse().unwrap();
            let event =
                custom.normalize(&HeaderMap::from_iter([("content-type".parse().unwrap(), named)]), &body).unwrap();
            assert_eq!((&*event.title, event.details.get("charset_guessed")), (title, None));
        }
    }
}
