//! Bodies that are easy to misread: each must get its true kind, status and facts.

use faultgate::vendor::{HeaderMap, Vendor};
use serde_json::{Value, json};

use crate::support::*;

/// Checks the body's event against values by their JSON pointers. Null stands for a field that is left out.
#[track_caller]
fn check(vendor: &str, body: Value, expected: Value) {
    let event = comparable(Vendor::named(vendor).unwrap(), &HeaderMap::new(), body.to_string().as_bytes());
    for (pointer, value) in expected.as_object().unwrap() {
        assert_eq!(event.pointer(pointer).unwrap_or(&Value::Null), value, "{pointer} of {event}");
    }
}

fn activity(name: &str, status: &str, details: Value) -> Value {
    let (issue, rule) = (json!({ "id": 1, "title": "t", "status": status }), json!({ "id": 10, "title": "Watch" }));
    json!({ "action": "triggered", "data": { "issue": issue, "alert": rule, "activity": { "type": name, "details": details } } })
}

fn alert(event: Value) -> Value {
    json!({ "action": "triggered", "data": { "event": event } })
}

fn stack(function: &str) -> Value {
    json!({ "frames": [{ "function": "main" }, { "function": function, "package": "libui.so" }] })
}

#[test]
fn an_activity_has_its_own_kind_and_the_issues_status() {
    for (name, issue_status, kind, status) in [
        ("status_resolved", "resolved", "error.resolved", "resolved"),
        ("status_resolved_in_release", "resolved", "error.resolved", "resolved"),
        ("status_resolved_by_age", "resolved", "error.resolved", "resolved"),
        ("status_resolved_in_commit", "resolved", "error.resolved", "resolved"),
        ("status_ignored", "ignored", "error.ignored", "ignored"),
        ("status_unresolved", "unresolved", "error.reopened", "open"),
        ("status_escalating", "unresolved", "error.reopened", "open"),
        ("status_regression", "resolved", "error.reopened", "resolved"),
        ("appeared_in_pull_request", "unresolved", "error.alerted", "open"),
        ("seer_coding_started", "ignored", "error.alerted", "ignored"),
    ] {
        let body = activity(name, issue_status, json!({ "user": { "id": 7, "username": "kim" } }));
        check(
            "sentry",
            body,
            json!({ "/kind": kind, "/status": status, "/actor/name": "kim", "/details/rule_id": "10" }),
        );
    }
}

#[tokio::test]
async fn a_second_resolve_by_activity_counts_after_a_regression() {
    let gate = Gate::start("").await;
    let resolve = activity("status_resolved", "resolved", Value::Null);
    let regression = activity("status_regression", "unresolved", Value::Null);
    for (body, status) in [(&resolve, 202), (&resolve, 200), (&regression, 202), (&resolve, 202), (&regression, 202)] {
        assert_eq!(gate.offer("sentry", body).await.0, status, "{body}");
    }
}

#[test]
fn seer_and_builds_keep_their_results() {
    let url = "https://git.example.com/pull/1";
    for pulls in [json!([{ "url": url }]), json!([{ "pull_request": { "pr_url": url } }])] {
        let body = activity("seer_pr_created", "unresolved", json!({ "summary": "Fixed", "pull_requests": pulls }));
        check("sentry", body, json!({ "/message": "Fixed", "/details/pull_requests": [url] }));
    }
    let data = json!({ "run_id": 1, "root_cause": { "one_line_description": "No cart" } });
    check("sentry", json!({ "action": "root_cause_completed", "data": data }), json!({ "/message": "No cart" }));
    let data = json!({ "buildId": 1, "state": "FAILED", "errorCode": "TIMEOUT", "errorMessage": "Took too long" });
    check(
        "sentry",
        json!({ "action": "size_analysis_completed", "data": data }),
        json!({ "/title": "Sentry preprod artifact: size analysis failed", "/severity": "warning", "/message": "Took too long" }),
    );
}

#[test]
fn tests_and_feedback_are_marked_and_real_errors_are_not() {
    let feedback = json!({ "feedback": { "message": "Slow" } });
    for (event, test, category) in [
        (json!({ "tags": [["sample_event", "yes"]] }), Some(true), None),
        (json!({ "occurrence": { "type": 9001 } }), Some(true), None),
        (json!({ "occurrence": { "type": 6001 } }), None, Some("feedback")),
        (json!({ "type": "generic", "contexts": feedback }), None, Some("feedback")),
        (json!({ "exception": [{ "type": "E" }], "contexts": feedback, "tags": { "sample_event": "no" } }), None, None),
    ] {
        check("sentry", alert(event), json!({ "/test": test, "/details/issueCategory": category }));
    }
}

#[test]
fn an_occurrence_is_the_content_of_a_monitors_alert() {
    let evidence = json!([{ "name": "Status code", "value": 503 }, { "name": "Api Key", "value": "planted" }]);
    let occurrence = json!({ "issueTitle": "Downtime", "subtitle": "The check failed", "evidenceDisplay": evidence });
    check(
        "sentry",
        alert(json!({ "title": "<unlabeled event>", "occurrence": occurrence })),
        json!({ "/title": "Downtime", "/message": "The check failed", "/details/evidence": ["Status code: 503", "Api Key: [redacted]"] }),
    );
}

#[test]
fn a_stack_is_found_on_the_right_thread() {
    let threads = json!([
        { "id": 1, "current": true, "stacktrace": stack("report") },
        { "id": 2, "crashed": true, "stacktrace": stack("crash") },
        { "id": 3, "stacktrace": stack("throw") },
    ]);
    let top = |function: &str| json!({ "/exceptions/0/frames/0": { "file": "libui.so", "function": function } });
    for (exception, function) in [
        (json!([{ "type": "E", "thread_id": "3" }]), "throw"),
        (json!([{ "type": "E", "thread_id": 9 }]), "crash"),
        (json!([{ "type": "E", "thread_id": 3, "stacktrace": stack("own") }]), "own"),
        (Value::Null, "crash"),
    ] {
        check("sentry", alert(json!({ "exception": exception, "threads": { "values": threads } })), top(function));
    }
    check("sentry", alert(json!({ "threads": [threads[2], threads[0]] })), top("report"));
    let entries = json!([{ "type": "threads", "data": { "values": threads } }]);
    check("sentry", json!({ "group": { "id": 1 }, "event": { "entries": entries } }), top("crash"));
}

#[test]
fn the_main_exception_of_a_group_comes_first_with_its_causes() {
    let thrown = |name: &str, id: u8, parent: Option<u8>| {
        let mechanism = json!({ "exception_id": id, "parent_id": parent, "handled": parent.is_some() });
        json!({ "type": name, "value": name, "mechanism": mechanism, "stacktrace": stack(name) })
    };
    let values =
        [thrown("cause", 3, Some(2)), thrown("b", 2, Some(0)), thrown("a", 1, Some(0)), thrown("group", 0, None)];
    for (main, [first, second, third]) in [
        (json!(2), ["b", "cause", "group"]),
        (json!("1"), ["a", "group", "b"]),
        (json!(0), ["group", "a", "b"]),
        (json!(9), ["group", "a", "b"]),
        (Value::Null, ["group", "a", "b"]),
    ] {
        let expected = json!({
            "/message": first, "/exceptions/0/frames/0/function": first, "/exceptions/1/type": second,
            "/exceptions/2/type": third, "/details/unhandled": true,
        });
        check("sentry", alert(json!({ "main_exception_id": main, "exception": { "values": values } })), expected);
    }
}

#[test]
fn old_and_sparse_plugin_bodies_are_read() {
    let sparse = json!({ "id": "11", "project_name": "Shop", "message": "Disk full" });
    check("sentry", sparse, json!({ "/title": "Disk full", "/subject": "error:11", "/project": "Shop" }));
    let event = json!({
        "sentry.interfaces.User": { "id": "u7" },
        "sentry.interfaces.Http": { "url": "https://example.com/cart" },
        "sentry.interfaces.Message": { "message": "No cart" },
        "sentry.interfaces.Exception": { "type": "KeyError", "value": "cart" },
        "sentry.interfaces.Stacktrace": stack("load"),
    });
    let expected = json!({
        "/title": "KeyError: cart", "/message": "No cart", "/user/id": "u7",
        "/details/request_url": "https://example.com/cart", "/exceptions/0/frames/0/function": "load",
    });
    check("sentry", json!({ "id": "12", "project": "shop", "event": event }), expected);
}

#[test]
fn another_products_body_is_not_the_plugins() {
    let url = "https://errors.example.com/1";
    for body in [
        json!({ "id": "7f3a", "project": 1, "project_name": "Shop", "url": url, "alert_reason": "NEW" }),
        json!({ "id": 7, "project": 1, "url": url }),
        json!({ "id": "7f3a", "level": "error", "message": "Down", "url": url }),
        json!({ "id": 7, "title": "Down", "message": "Down", "url": url }),
        json!({ "event": "occurred", "message": "Down", "project": { "id": 1 } }),
        json!({ "id": "7f3a", "event": { "type": "push" }, "url": url }),
        json!({ "project": { "name": "Shop" }, "event": { "type": "push" }, "group": { "name": "Web" } }),
        json!({ "id": 7, "level": "error", "message": "Down" }),
        json!({ "id": "7", "project": 1, "message": "Down", "url": url }),
    ] {
        let read = Vendor::named("sentry").unwrap().normalize(&HeaderMap::new(), body.to_string().as_bytes());
        assert_has(read.unwrap_err(), "not a Sentry payload");
    }
}

#[test]
fn a_resolve_without_its_type_is_in_a_release_if_its_issue_says_so() {
    for (terms, way) in
        [(json!({ "inRelease": "4.2.0" }), json!("in_release")), (json!({ "inCommit": null }), json!(null))]
    {
        let issue = json!({ "id": "7", "title": "Down", "status": "resolved", "statusDetails": terms });
        check(
            "sentry",
            json!({ "action": "resolved", "data": { "issue": issue } }),
            json!({ "/details/resolved_in": way }),
        );
    }
}

#[test]
fn a_title_is_never_a_bare_type_name() {
    for (vendor, body, title) in [
        (
            "sentry",
            json!({ "id": "7", "project_slug": "shop", "level": "error" }),
            "Untitled error 7 in shop from sentry",
        ),
        ("sentry", alert(json!({ "title": "\u{1b}[0m" })), "Untitled event from sentry"),
        ("rootly", rootly("alert.created", 0, json!({ "id": "a" })), "Untitled alert a from rootly"),
    ] {
        check(vendor, body, json!({ "/title": title }));
    }
}

#[test]
fn a_rootly_alert_goes_by_its_end_and_its_labels() {
    let labels = json!([{ "key": "Severity", "value": "low" }]);
    for (name, data, kind, severity) in [
        ("alert.created", json!({ "ended_at": "2026-03-14T09:00:00Z" }), "alert.resolved", "info"),
        ("alert.created", json!({ "status": "Resolved" }), "alert.resolved", "info"),
        ("alert.created", json!({ "ended_at": "2999-01-01T00:00:00Z" }), "alert.triggered", "error"),
        ("alert.created", json!({ "labels": labels }), "alert.triggered", "info"),
        ("alert.created", json!({ "labels": { "severity": "odd" } }), "alert.triggered", "error"),
        ("alert.updated", json!({ "labels": { "severity": "critical" } }), "alert.updated", "critical"),
        (
            "pulse.created",
            json!({ "labels": { "severity": "critical" }, "status": "resolved" }),
            "pulse.created",
            "info",
        ),
        (
            "genius_workflow_run.completed",
            json!({ "status": "completed_with_errors" }),
            "workflow.completed",
            "warning",
        ),
    ] {
        check("rootly", rootly(name, 0, data), json!({ "/kind": kind, "/severity": severity }));
    }
    let body = rootly("alert.created", 0, json!({ "groups": [{ "name": "Storage" }] }));
    check("rootly", body, json!({ "/details/teams": ["Storage"] }));
}

#[test]
fn every_type_of_rootly_alert_has_its_subject_and_status() {
    for (name, kind, status) in [
        ("alert.acknowledged", "alert.updated", "open"),
        ("alert.escalated", "alert.updated", "open"),
        ("alert.retriggered", "alert.triggered", "open"),
        ("alert.resolved", "alert.resolved", "resolved"),
        ("alert.deleted", "alert.resolved", "resolved"),
    ] {
        let body = rootly(name, 0, json!({ "id": "a", "short_id": "X1", "urgency": "Low" }));
        let expected = json!({
            "/kind": kind, "/status": status, "/subject": "alert:a", "/details/short_id": "X1", "/details/urgency": "Low",
        });
        check("rootly", body, expected);
    }
    check("rootly", rootly("alert.closed", 0, json!({ "status": "resolved" })), json!({ "/kind": "alert.resolved" }));
}

#[test]
fn a_rootly_alert_without_a_severity_label_takes_its_tools() {
    let critical = json!({ "severity": "CRITICAL" });
    for (data, labels, severity) in [
        (critical.clone(), json!([]), "critical"),
        (json!({ "labels": critical }), json!([]), "critical"),
        (json!({ "commonLabels": critical }), json!([]), "critical"),
        (json!({ "alerts": [{ "labels": critical }] }), json!([]), "critical"),
        (json!({ "payload": critical }), json!([]), "critical"),
        (critical.clone(), json!({ "severity": "low" }), "info"),
        (json!([1]), json!([]), "error"),
    ] {
        let body = rootly("alert.created", 0, json!({ "data": data, "labels": labels }));
        check("rootly", body, json!({ "/severity": severity }));
    }
}

#[test]
fn service_slugs_are_listed_only_if_one_differs_from_its_name() {
    let (shop, api) = (json!({ "name": "Shop", "slug": "shop" }), json!({ "name": "Public API", "slug": "api" }));
    for (services, slugs) in [(json!([shop]), Value::Null), (json!([shop, api]), json!(["shop", "api"]))] {
        let body = rootly("incident.created", 0, json!({ "services": services }));
        check("rootly", body, json!({ "/details/service_slugs": slugs }));
    }
}

#[test]
fn a_rollbar_reopen_is_dated_by_the_items_activation() {
    let mut body = rollbar("reopened_item", 1, "t");
    check("rollbar", body.clone(), json!({ "/occurred_at": "(on arrival)" }));
    body["data"]["item"]["last_activated_timestamp"] = 1_773_480_413.into();
    check("rollbar", body, json!({ "/occurred_at": "2026-03-14T09:26:53.000Z" }));
}

#[test]
fn bugsnag_counts_the_affected_users() {
    let body = json!({ "trigger": { "type": "powerTen" }, "error": { "usersAffected": 12 } });
    check("bugsnag", body, json!({ "/details/users_affected": 12 }));
}

#[test]
fn a_bad_byte_is_windows_1252_only_if_nothing_says_utf8() {
    for (content_type, title, expected) in [
        ("application/json", &b"5 \x80"[..], "5 €"),
        ("application/json", b"\xc3\xa9 \x80", "é \u{fffd}"),
        ("application/json; charset=utf-8", b"5 \x80", "5 \u{fffd}"),
    ] {
        let body = [br#"{"event_name": "new_item", "data": {"item": {"title": ""#, title, br#""}}}"#].concat();
        let headers = HeaderMap::from_iter([("content-type".parse().unwrap(), content_type.parse().unwrap())]);
        assert_eq!(Vendor::named("rollbar").unwrap().normalize(&headers, &body).unwrap().title, expected);
    }
}
