//! The last look at a batch before it goes. An event that has waited meets today's filters, and nothing goes out that
//! has become private meanwhile.

use std::sync::Arc;

use super::{
    route::{Interest, Outcome},
    schedule::Batch,
};
use crate::{
    sink::{Delivery, Digest, DigestRow, Purpose},
    subject::{Present, Privacy, SubjectKey, key_of_lane},
};

/// The subjects whose records [`apply`] reads.
pub(super) fn records_needed(batch: &Batch) -> Vec<SubjectKey> {
    let mut keys = Vec::new();
    for delivery in batch.deliveries.iter().filter(|_| batch.has_waited) {
        if let Purpose::Digest(digest) = &delivery.purpose {
            keys.extend(digest.top.iter().flat_map(subjects_of));
        } else if delivery.document.may_name_incident() {
            keys.extend(Present::incidents_of(delivery.event()));
        }
    }
    keys
}

/// Brings the deliveries up to date, and takes those out of the batch that the sink no longer wants.
pub(super) fn apply(interest: &Interest, present: &Present, batch: &mut Batch) {
    if batch.has_waited {
        batch.skip(|delivery| update(interest, present, delivery));
    }
}

/// Says why the delivery is skipped, if it is.
fn update(interest: &Interest, present: &Present, delivery: &mut Delivery) -> Option<Outcome> {
    if let Purpose::Digest(digest) = &mut delivery.purpose {
        return update_digest(interest, present, Arc::make_mut(digest));
    }
    // Without any record there is nothing to learn, and a sink without filters need not parse the event.
    if !present.0.is_empty()
        && let Some(event) = present.with_privacy(delivery.event())
    {
        delivery.document = Arc::new(event.into());
    }
    interest.skip_at_send(delivery)
}

/// Gives each row its subject's status, and drops the rows that are private now. A digest with no event left is skipped.
fn update_digest(interest: &Interest, present: &Present, digest: &mut Digest) -> Option<Outcome> {
    for mut row in std::mem::take(&mut digest.top) {
        let is_private = subjects_of(&row).any(|key| present.record(Some(key)).is_some_and(|record| record.private));
        if is_private && interest.skip_by_config(None, Privacy::Private).is_some() {
            digest.events = digest.events.saturating_sub(row.events);
            digest.subjects = digest.subjects.saturating_sub(1);
        } else {
            row.status = present.record(key_of_lane(&row.key)).and_then(|record| record.status).or(row.status);
            digest.top.push(row);
        }
    }
    (digest.events == 0).then_some(Outcome::Private)
}

fn subjects_of(row: &DigestRow) -> impl Iterator<Item = SubjectKey> {
    key_of_lane(&row.key).into_iter().chain(row.incident.clone())
}
