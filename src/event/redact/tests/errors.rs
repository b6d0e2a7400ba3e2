//! Tests of the errors in which databases and clients repeat what they were given.

use super::text::check;

#[test]
fn a_column_in_any_dialects_quotes_marks_its_value() {
    check(&[
        "update `users` set `remember_token` = «abc» where `id` = 4",
        "update `users` set `password` = «a b, c», `users`.`name` = Kim where `id` = 4",
        "(SQL: select * from `users` where `users`.`api_token` = «abc» limit 1)",
        "(SQL: select * from `users` where `api_token` = «abc») failed",
        "UPDATE `users` SET `password`='«it''s»',`name`='Kim'",
        r#"UPDATE `users` SET `password` = "«a b»" WHERE 1"#,
        r#"UPDATE "users" SET "encrypted_password" = E'«a\'b»' WHERE "id" = 4"#,
        r#"update "users" set "password" = «a b» where "id" = 4"#,
        r#"{"sql": "update \"users\" set \"token\" = «abc» where \"id\" = 4"}"#,
        "UPDATE [dbo].[Users] SET [ApiKey] = N'«abc»', [Name] = N'Kim'",
        "SELECT 1 WHERE [u].[Password] = «abc» AND [u].[Id] = 4",
        "UPDATE users SET password = crypt('«abc»', gen_salt('bf'))",
        r"near \'x\': UPDATE users SET password = \'«abc»\'",
        "where `token` in («abc», '«def»') and `secret` <> '«abc»' and `name` like 'K%'",
        "WHERE token LIKE '«§%»' OR token != '«§»' OR token IN ('«§»')",
        "where `key` = «§§§» or `key` = cart",
        r#"where lower(token) = '«§»' or "secret"::text = '«abc»' or `token` <=> '«abc»' or token like «§§»"#,
        "where '«§»' = `users`.`token` and 'Kim2026' = `name`",
        "bad `api_key`: «hunter22», `password` => '«abc»'",
    ]);
}

#[test]
fn a_row_loses_the_values_of_its_sensitive_columns() {
    check(&[
        "insert into `users` (`name`, `password`, `age`) values (O'Neil, «a b», 4) failed",
        "INSERT INTO users (name,api_token) VALUES ('a, (b','«abc»'),('c','«d''e»'), ('f', NULL);",
        "INSERT INTO [Users] ([Token], [At])\nVALUES (N'«abc»', GETDATE())",
        "insert into users (password, name) values (md5('«a)»'), 'Kim') failed",
        "insert into users (id, password, at, age) values (1, «a», «b», now(), 4)",
        "insert into users (name, password, age) values (Kim :), «a)b», 4) failed",
        "insert into users (name, password) values («Kim :(, abc) failed»",
        "insert into users (name, token, age) values (Kim, «ab…»",
        "insert into users (hash, n) values («$argon2id$v=19$m=8,t=3,p=4$§$§§», 1)",
        "INSERT INTO [Users] ([Token]) OUTPUT INSERTED.[Id] VALUES (N'«abc»')",
        "insert into `users` values (1, 'Kim', '«§§»')",
        "Unique index violation: \"UK_1 ON USERS(TOKEN NULLS FIRST) VALUES ('«abc»')\"",
    ]);
}

#[test]
fn parameters_go_by_the_columns_of_their_statement() {
    check(&[
        "[SQL: INSERT INTO users (name, password) VALUES (?, ?)]\n[parameters: ('Kim', '«abc»')]",
        "[SQL: INSERT INTO users (token) VALUES (%s)]\n[parameters: [('«abc»',), ('«def»',)]]",
        r#"executing 'UPDATE users SET token = ? WHERE id = ?' with params ["«abc»", 4]: failed"#,
        r#"UPDATE "users" SET "name" = $1, "secret" = $2 -- PARAMETERS: ["Kim","«abc»"]"#,
        "Failed query: insert into users (name, token) values ($1, $2)\nparams: Kim,«abc»\n at run",
        r#"WHERE "users"."token" = $1 LIMIT $2  [["token", "«§»"], ["LIMIT", 1]]"#,
        "[Parameters=[@p0='Kim' (Size = 40), @p1='«§§»' (Size = 40)], CommandType='Text']",
        "[SQL: CALL rotate(?, ?)] [parameters: ('«§§»', 'Kim')]",
    ]);
}

#[test]
fn sql_without_secrets_stays() {
    check(&[
        "Unknown column `password` in `field list`",
        "Column 'password' cannot be null",
        "UNIQUE constraint failed: users.api_token",
        "ORA-00001: unique constraint (SHOP.USERS_TOKEN_UK) violated",
        r#"null value in column "password" of relation "users" violates not-null constraint"#,
        "select * from `users` where `token` = ? and `secret` = :secret and `password` is null",
        "update `users` set `token` = NULL, `password` = DEFAULT, `token_type` = bearer where `id` = 4",
        "on duplicate key update `token` = values(`token`), `secret` = uuid()",
        "join `b` on `a`.`token` = `b`.`token` where `a`.`token` in (select `token` from `c`)",
        r#"JOIN "b" ON "a"."token" = "b"."token" WHERE "a"."secret" = $12 AND "password" = %(password)s"#,
        "WHERE [u].[Token] = @__token_0 AND [u].[Password] = @p1 AND [u].[Secret] = [v].[Secret]",
        "INSERT INTO users (name, password, token) VALUES (:name, :password, gen_random_uuid())",
        "insert into `orders` (`sku`, `cache_key`) values (A1, §§§)",
        "if token in ('+', '-') or token != 'eof'",
        "the token in (most) requests looks like nothing",
    ]);
}

#[test]
fn a_constraint_error_loses_a_value_that_may_be_a_credential() {
    check(&[
        "DETAIL:  Key (api_token)=(«abc») already exists.",
        r#"Key (shop_id, lower("resetToken"::text))=(4, «abc») is not present in table "tokens"."#,
        "Key (invite)=(«§§») already exists.",
        "Key (key)=(«780097be05cccf3e30ef3f90ad0c4cf9») already exists.",
        "Failing row contains (4, Kim Lee, kim@example.com, «§», null, «§§§...», 2026-03-14 09:26:53).",
        "DETAIL: parameters: $1 = 'Kim', $2 = '«§§»'",
        "1062 Duplicate entry '«a'b»' for key 'users.users_remember_token_unique'",
        r"(1062, 'Duplicate entry \'«abc»\' for key \'token\'')",
        "Duplicate entry '«780097be05cccf3e30ef3f90ad0c4cf9»' for key 'UK_6dotkott2kjsp8vw4d0m25fb7'",
        "Duplicate entry '«§§»' for key 'sessions.PRIMARY'",
        "Duplicate entry '«§§…»",
        "Incorrect string value: '«abc»' for column `shop`.`users`.`password` at row 1",
        "with unique index 'IX_Users_ApiKey'. The duplicate key value is («abc»).\r\nThe statement has ended.",
        "constraint 'UQ_Token'. Cannot insert duplicate key in object 'dbo.Users'. The duplicate key value is («4, a»).",
        "constraint 'UQ__Users__1EB4F817'. Cannot insert duplicate key in object 'a'. The duplicate key value is (4, «§»).",
        "would be truncated in table 'shop.dbo.Users', column 'Password'. Truncated value: '«abc»'.",
        r#"Value too long for column "PASSWORD CHARACTER VARYING(2)": "'«abc»' (3)"; SQL statement"#,
        "ORA-03301: (ORA-00001 details) row with column values (ID:4, API_TOKEN:'«abc»') already exists",
        r#"E11000 duplicate key error index: shop.users.$token_1 dup key: { : "«abc»" }"#,
        r#"E11000 duplicate key error collection: shop.users index: apiKey_1 dup key: { apiKey: "«abc»" }"#,
        r#"index: invite_1 dup key: { invite: "«§§»" }"#,
        "Path `password` (`«abc»`) is shorter than the minimum allowed length (8).",
        r#"Cast to Number failed for value "«abc»" (type string) at path "otp""#,
    ]);
}

#[test]
fn a_constraint_error_keeps_other_values() {
    check(&[
        "Key (email)=(kim@example.com) already exists.",
        "Key (customer_id, idempotency_key)=(cus_§§, §§§) already exists.",
        "Key (id)=(5a3c0de0-0000-4000-8000-0a1b2c3d4e5f) already exists.",
        "Duplicate entry '5a3c0de0-0000-4000-8000-0a1b2c3d4e5f' for key 'PRIMARY'",
        "Duplicate entry 'kim@example.com' for key 'users_email_key'",
        "Duplicate entry '780097be05cccf3e30ef3f90ad0c4cf9a085be22' for key 'commits_sha_unique'",
        "with unique index 'IX_Orders_Number'. The duplicate key value is (A-1042).",
        r#"index: email_1 dup key: { email: "kim@example.com" }"#,
        "Failing row contains (4, null, Report2026.pdf, 2026-03-14T09:26:53Z).",
        "Field 'password' doesn't have a default value",
    ]);
}

#[test]
fn a_sentence_loses_the_value_of_a_credentials_header() {
    check(&[
        r#"header X-Shop-Token has the value "«abc»" and failed"#,
        r#"header Authorization has field value "«Token abc\n»", this cannot include CR/LF"#,
        r#"net/http: invalid header field value "«a b»" for key Authorization"#,
        r#"Invalid value "«abc»" for header "x-api-key""#,
        "Unexpected char 0x0a at 8 in X-Api-Key value: «hunter22».",
        "The value '«abc»' of the Authorization header failed",
        "the X-Api-Key header was «hunter22», and header 'X-Auth-Token' is set to '«hunter22»'",
        "'«abc»' is not a valid value for header X-Api-Key, and X-Auth-Token was '«hunter22»'",
        "bad Authorization header: «Token hunter22»",
        r"Invalid header value b'Token «§§»\n'",
        "Headers.append: \"«§§»\n\" is an invalid header value.",
        r#""«§§»\n" is not valid header value."#,
        "Header part (b'«§»') from ('X-Api-Key', b'«§»') must be of type str",
        "Expected header X-Api-Key to be 'abc' but was '«§»'",
        "'«§»' not a valid key=value pair (missing equal-sign) in Authorization header",
        r#""password" with value "«abc»" fails to match the pattern"#,
    ]);
}

#[test]
fn sentences_about_headers_stay() {
    check(&[
        "The Authorization header is missing",
        "Unknown fields ('password', 'email') in [['token', 'client_id2']]",
        "nonexistent parent node ('auth', '0013_auto_20200101_1200')",
        "auth(OAuth2AuthorizationRequest) was IDENTIFIED BY sensor12",
        r#""text/html; charset=UTF-8" is not a valid header value"#,
        "Missing Authorization header (HTTP401), and the secret is 'db-login-v2'",
        "header X-Api-Key has no value and was ignored",
        r#"header X-Api-Key has the value "undefined""#,
        r#"header Content-Type has the value "text/html; charset=utf-8""#,
        "Authorization header value must start with 'Bearer'",
        "Authorization header requires 'Credential' parameter",
        "Invalid header value 'Mozilla/5.0 (X11)'",
        "unexpected value 'else' in token stream, with token value '<'",
        "Invalid value 'mac' for parameter 'token_type'",
    ]);
}

#[test]
fn phps_dumps_lose_their_sensitive_fields() {
    check(&[
        r#"array(2) { ["user"]=> string(3) "kim" ["password"]=> string(4) "«a" b»" } failed"#,
        "object(Db)#1 (2) {\n  [\"password\":\"Db\":private]=>\n  string(3) \"«abc»\"\n  [\"otp\":protected]=>\n  int(«1234»)\n}",
        r#"[\"token\"]=>\n  string(3) \"«abc»\"\n"#,
        r#"["cookies"]=> array(1) «{ ["a"]=> string(1) "b" }» ["token"]=> string(80) "«ab…»"#,
        r#"["key"]=> string(4) "cart" ["key"]=> string(16) "«§§»" ["token"]=> NULL ["secret"]=> bool(false)"#,
        "Array\n(\n    [user] => kim\n    [password:protected] => «a b»\n    [token] => \n    [age] => 4\n)",
        "Array ( [password] => «abc» [token] => [age] => 4 )",
        r#"["password"]=> &string(3) "«abc»""#,
        "'password' => string '«abc»' (length=3)",
        "'password' =>\n  string(3) \"«abc»\"",
        r#"a:2:{s:4:"user";s:3:"kim";s:8:"password";s:3:"«a"b»";}"#,
    ]);
}
