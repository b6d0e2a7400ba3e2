//! `stdout`: JSON Lines on standard output.

use std::{io::Write, sync::Arc};

use super::serial::SerialWrites;
use crate::{
    sink::{Delivery, Sink, SinkError, SinkInstance, Type, async_trait, json_lines},
    support::text::printable_json,
};

pub(in crate::sink) const TYPE: Type =
    Type { name: "stdout", build: |_| Ok(SinkInstance::new(Arc::new(Stdout::default()), 1)), schemas: &[] };

#[derive(Default)]
struct Stdout(SerialWrites);

#[async_trait]
impl Sink for Stdout {
    async fn send(&self, batch: &[Delivery]) -> Result<(), SinkError> {
        let lines = json_lines(batch);
        let write = self.0.run(move || {
            let mut out = std::io::stdout().lock();
            out.write_all(printable_json(&lines).as_bytes())?;
            out.flush()
        });
        write.await.map_err(|error| SinkError::unavailable(format!("cannot write to stdout: {error}")))
    }

    fn max_batch(&self) -> usize {
        1024
    }
}
