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
