//! The subject records in a store whose events are not all counted yet.

use super::*;

suite! {
    a_stored_event_that_leaves_private_out_does_not_clear_it
    an_incident_is_private_before_the_backfill_has_counted_it
    a_record_expires_in_the_transaction_that_backfills_it
}

async fn listed(store: &Store) -> Vec<String> {
    let page = store.read(|sql| list::page(sql, &SubjectFilter::default(), Position::START, 100)).await.unwrap();
    page.into_iter().map(|((_, subject), _)| subject).collect()
}

async fn a_record_expires_in_the_transaction_that_backfills_it(location: StoreLocation) {
    let store = open(&location).await;
    append_all(&store, numbered(0..2)).await;
    let both = store.0.writer.run(|sql, subjects| {
        subjects.reset();
        sql.script("DELETE FROM subject_records; UPDATE meta SET subjects_to = 0")?;
        backfill::schedule(sql, 2)?;
        backfill::next_step(sql, &CONFIG)?.unwrap().apply(sql, subjects, &CONFIG)?;
        subjects.expire(sql, 0, 1, vec![(1, ("s".to_owned(), "error:0".to_owned()))])
    });
    both.await.unwrap();
    assert_eq!(listed(&store).await, ["error:1"]);
}

async fn an_incident_is_private_before_the_backfill_has_counted_it(location: StoreLocation) {
    let store = open(&location).await;
    let incident = |title: &str, private: bool| {
        let mut incident = Event { private, ..event(Kind::IncidentUpdated, "incident:a", title) };
        incident.detail("services", vec!["shop"]);
        incident
    };
    let stored = async |event: Event| {
        let id = event.id;
        append_all(&store, [Event { project: Some("shop".to_owned()), ..event }]).await;
        let json = store.read(move |sql| {
            let location = events::find(sql, id)?.unwrap();
            Reader::default().json(sql, &location)
        });
        serde_json::from_slice::<Event>(json.await.unwrap().unwrap().as_ref()).unwrap()
    };
    append_all(&store, [incident("public", false)]).await;
    assert!(stored(event(Kind::ErrorOccurred, "error:9", "linked")).await.incident.is_some());
    maintenance::subjects::backfill(&store, CONFIG.clone()).await.unwrap();
    let select = "SELECT record FROM subject_records WHERE subject = 'incident:a'";
    let public =
        store.read(move |sql| Ok(sql.query_one(select, params![])?.unwrap().text(0).to_owned())).await.unwrap();
    append_all(&store, [incident("hidden", true)].into_iter().chain(numbered(0..8))).await;

    // As if all after the first two events had been stored past a damaged page.
    let leave_gap = async || {
        let public = public.clone();
        let forget = store.0.writer.run(move |sql, subjects| {
            subjects.reset();
            let update = "UPDATE subject_records SET record = $1, is_open_incident = 1 WHERE subject = 'incident:a'";
            sql.execute(update, params![&public])?;
            sql.script("DELETE FROM backfill; UPDATE meta SET subjects_to = 2")?;
            let head = events::head(sql)?;
            backfill::schedule(sql, head)
        });
        forget.await.unwrap();
    };
    leave_gap().await;
    assert_eq!(stored(event(Kind::ErrorOccurred, "error:9", "unlinked")).await.incident, None);
    leave_gap().await;
    assert!(stored(event(Kind::TimelineCreated, "incident:a", "entry")).await.private);

    maintenance::subjects::backfill(&store, CONFIG.clone()).await.unwrap();
    let records = store.read(|sql| list::find_each(sql, &[("s".to_owned(), "incident:a".to_owned())])).await.unwrap();
    assert_eq!(records[0].as_ref().map(|record| (record.events, record.private)), Some((3, true)));
}

async fn a_stored_event_that_leaves_private_out_does_not_clear_it(location: StoreLocation) {
    let store = open(&location).await;
    let (vendor, headers) = (&crate::vendor::rootly::VENDOR, HeaderMap::new());
    for (action, data) in [("created", r#"{"id":"a","private":true}"#), ("mitigated", r#"{"id":"a"}"#)] {
        // With no record to inherit from, the event is stored as an older version would store it.
        let forget = store.0.writer.run(|sql, subjects| {
            subjects.reset();
            sql.script("DELETE FROM subject_records")
        });
        forget.await.unwrap();
        let body = format!(r#"{{"event":{{"type":"incident.{action}"}},"data":{data}}}"#).into_bytes();
        let normalized =
            vendor.ingest("s", &Default::default(), &CONFIG.redactor, &headers, &body, usize::MAX).unwrap();
        let new =
            Incoming::new(normalized, RawBody::new(vendor, &headers, body.into()), WINDOW, CONFIG.clone()).unwrap();
        store.0.writer.append(new.into()).await.unwrap();
    }
    let forget = store.0.writer.run(|sql, subjects| {
        subjects.reset();
        sql.script("DELETE FROM subject_records; UPDATE meta SET subjects_to = 0")?;
        backfill::schedule(sql, 2)
    });
    forget.await.unwrap();
    maintenance::subjects::backfill(&store, CONFIG.clone()).await.unwrap();
    let records = store.read(|sql| list::find_each(sql, &[("s".to_owned(), "incident:a".to_owned())])).await.unwrap();
    assert_eq!(records[0].as_ref().map(|record| (record.events, record.private)), Some((2, true)));
}
