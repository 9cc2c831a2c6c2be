//! Collects metrics, and encodes them as OpenMetrics text.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

/// The metrics that answer one request.
pub(crate) struct Page(Registry);

impl Page {
    /// An empty page whose metrics all get the label `cluster`.
    pub(super) fn new(cluster: String) -> Self {
        Self(Registry::with_labels([("cluster".into(), cluster.into())].into_iter()))
    }

    pub(super) fn encode(&self, out: &mut String) {
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(out, &self.0);
    }

    pub(super) fn gauge(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.0.register(name, help, ConstGauge::new(value.into() as f64));
    }

    /// The encoder appends `_total` to the name.
    pub(super) fn counter(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(name, help, ConstCounter::new(value));
    }
}
