//! Gathers what the dashboard shows.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use casfs_net::Responses;
use casfs_net::admin::Leader;
use casfs_protocol::NodeId;
use casfs_protocol::health::{self, Health};
use casfs_protocol::wire::{Answer, Call, Pulse, Work};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::commands::{quota, snapshot, status};
use crate::nodes::admin::Admin;

const PULSE_PERIOD: Duration = Duration::from_secs(1);
const SAMPLES: usize = 180;
/// A survey has the nodes compare their data, and weighing snapshots takes the leader's time. So they are rarer, and rarer
/// still while nobody looks.
const SURVEY_PERIOD: Duration = Duration::from_secs(3);
const LIST_PERIOD: Duration = Duration::from_secs(15);
const UNWATCHED_PERIOD: Duration = Duration::from_secs(60);
/// After weighing the snapshots, the leader gets this many times as long for other work.
const LIST_REST_FACTOR: u32 = 10;

/// What the nodes did for mounts in one period. A latency is the mean of the calls, if there were any.
#[derive(Serialize)]
struct Sample {
    read_bytes_s: f64,
    written_bytes_s: f64,
    read_ms: Option<f64>,
    write_ms: Option<f64>,
}

#[derive(Serialize)]
struct Job {
    left: u64,
    /// The most that has been left, and when.
    most: u64,
    #[serde(skip)]
    began: Instant,
    seconds_left: Option<f64>,
}

#[derive(Default, Serialize)]
struct State {
    status: Value,
    margins: Option<String>,
    snapshots: Value,
    quotas: Value,
    jobs: BTreeMap<&'static str, Job>,
    samples: VecDeque<Sample>,
    #[serde(skip)]
    last_shown: Option<Instant>,
    #[serde(skip)]
    last_listed: Option<Instant>,
}

pub(super) struct Board {
    state: Mutex<State>,
    /// The leader, each time that it is to be asked for the snapshots and the quotas.
    to_list_from: watch::Sender<Option<NodeId>>,
}

impl Board {
    pub(super) fn new() -> Self {
        Self { state: Mutex::default(), to_list_from: watch::Sender::new(None) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn show(&self) -> String {
        let mut state = self.state();
        state.last_shown = Some(Instant::now());
        json!(*state).to_string()
    }

    pub(super) async fn keep_current(&self, admin: &Admin) -> anyhow::Result<()> {
        let surveys = async {
            loop {
                let began = Instant::now();
                sleep(SURVEY_PERIOD).await;
                while self.state().last_shown.is_none_or(|shown| shown < began)
                    && began.elapsed() < UNWATCHED_PERIOD
                {
                    sleep(PULSE_PERIOD / 4).await;
                }
                self.survey(admin).await?;
            }
        };
        tokio::select! { ended = surveys => ended, () = self.take_pulses(admin) => Ok(()), () = self.take_lists(admin) => Ok(()) }
    }

    pub(super) async fn survey(&self, admin: &Admin) -> anyhow::Result<()> {
        let survey = admin.survey(Duration::ZERO, |_| true).await?;
        let (report, health) =
            (json!(status::Report::gather(admin, &survey).await), Health::of(&survey.statuses));
        let mut state = self.state();
        for (name, field) in [
            ("Elements to repair", "missing_elements"),
            ("Shares to move", "moves_left"),
            ("Groups to code anew", "groups_to_recode"),
        ] {
            state.note_work(name, report[field].as_u64().unwrap_or(0));
        }
        let have_changed = ["snapshots", "quotas"].iter().any(|count| state.status[count] != report[count]);
        state.margins = health
            .can_lose
            .zip(health.can_stop)
            .map(|(can_lose, can_stop)| status::margins(can_lose, can_stop));
        state.status = report;
        let is_due = have_changed || state.last_listed.is_none_or(|listed| listed.elapsed() >= LIST_PERIOD);
        if let Some(leader) = health::leader(&survey.statuses).filter(|_| is_due) {
            self.to_list_from.send_replace(Some(leader));
        }
        Ok(())
    }

    /// Weighing many snapshots may take minutes. So no survey waits for it, and it is never begun twice at once.
    async fn take_lists(&self, admin: &Admin) {
        let mut requests = self.to_list_from.subscribe();
        // The first survey comes before this runs.
        requests.mark_changed();
        while requests.changed().await.is_ok() {
            let Some(leader) = *requests.borrow_and_update() else { continue };
            let (mut leader, began) = (Leader::new(admin.transport.clone(), leader), Instant::now());
            let quotas = leader.quotas().await.ok();
            self.state().quotas = json!(quotas.map(|quotas| Vec::from_iter(
                quotas.iter().map(|(path, quota)| quota::Report::new(path, quota))
            )));
            let snapshots = snapshot::reports(&mut leader).await.ok();
            self.state().snapshots = json!(snapshots.map(|(_, reports)| reports));
            self.state().last_listed = Some(Instant::now());
            sleep(LIST_REST_FACTOR * began.elapsed()).await;
        }
    }

    async fn take_pulses(&self, admin: &Admin) {
        let (mut earlier, mut taken) = (BTreeMap::<NodeId, Pulse>::new(), Instant::now());
        loop {
            let nodes = admin.transport.nodes();
            let ask = async |node| admin.transport.call_within(PULSE_PERIOD, node, Call::Pulse).await;
            let (Responses { answers, .. }, ()) =
                tokio::join!(Responses::gather(&nodes, ask), sleep(PULSE_PERIOD));
            let pulse =
                |(node, answer)| if let Answer::Pulse(pulse) = answer { Some((node, pulse)) } else { None };
            let pulses: BTreeMap<_, _> = answers.into_iter().filter_map(pulse).collect();
            let seconds = std::mem::replace(&mut taken, Instant::now()).elapsed().as_secs_f64();
            let rates = |kind: fn(&Pulse) -> Work| {
                // A node that has started again counts from zero.
                let gain = |field: fn(Work) -> u64| -> f64 {
                    pulses
                        .iter()
                        .filter_map(|(node, now)| {
                            field(kind(now)).checked_sub(field(kind(earlier.get(node)?)))
                        })
                        .map(|gain| gain as f64)
                        .sum()
                };
                let calls = gain(|work| work.calls);
                (
                    gain(|work| work.element_bytes) / seconds,
                    (calls > 0.0).then(|| gain(|work| work.nanos) / calls / 1e6),
                )
            };
            let ((read_bytes_s, read_ms), (written_bytes_s, write_ms)) =
                (rates(|pulse| pulse.reads), rates(|pulse| pulse.writes));
            let samples = &mut self.state().samples;
            samples.drain(..(samples.len() + 1).saturating_sub(SAMPLES));
            samples.push_back(Sample { read_bytes_s, written_bytes_s, read_ms, write_ms });
            earlier = pulses;
        }
    }
}

impl State {
    /// The time left goes by the pace since the most was left.
    fn note_work(&mut self, name: &'static str, left: u64) {
        let earlier = self.jobs.remove(name).filter(|job| job.most > left);
        let (most, began) = earlier.map_or((left, Instant::now()), |job| (job.most, job.began));
        let seconds_left =
            (most > left).then(|| began.elapsed().as_secs_f64() * left as f64 / (most - left) as f64);
        self.jobs.extend((left > 0).then_some((name, Job { left, most, began, seconds_left })));
    }
}
