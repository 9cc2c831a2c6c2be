//! The list of snapshots, and the schedule by which the cluster takes and expires them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::SnapshotId;
use crate::manage::ManageError;
use crate::namespace::{Cookie, MAX_NAME_BYTES, Name, Timestamp};

pub const MAX_SNAPSHOTS: usize = 1024;
/// The name under which each directory shows its snapshots.
pub const DIRECTORY: &[u8] = b".snapshot";

/// It is a file name, and can stand in a list of mount options.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SnapshotName(String);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} cannot be the name of a snapshot: {cause}")]
pub struct BadSnapshotName {
    name: String,
    cause: &'static str,
}

impl TryFrom<String> for SnapshotName {
    type Error = BadSnapshotName;

    fn try_from(name: String) -> Result<Self, BadSnapshotName> {
        let cause = if name.is_empty() {
            "it is empty"
        } else if name.len() > MAX_NAME_BYTES {
            "it has more than 255 bytes"
        } else if name == "." || name == ".." {
            "every directory has that name already"
        } else if name.contains(['/', ',']) || name.contains(char::is_control) {
            "it has a slash, a comma or a control character"
        } else if name.trim() != name {
            "it begins or ends with a space"
        } else {
            return Ok(Self(name));
        };
        Err(BadSnapshotName { name, cause })
    }
}

impl SnapshotName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn file_name(&self) -> Name {
        Name::new(self.0.as_bytes()).expect("every name of a snapshot is a file name")
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl SnapshotId {
    /// Its place in the listing of a [`DIRECTORY`].
    pub fn cookie(self) -> Cookie {
        Cookie(Cookie::FIRST.0 + u64::from(self.0))
    }

    pub fn at(cookie: Cookie) -> Self {
        Self(cookie.0.saturating_sub(Cookie::FIRST.0).try_into().unwrap_or(u32::MAX))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
}

impl Period {
    pub const ALL: [Self; 3] = [Self::Hourly, Self::Daily, Self::Weekly];

    pub fn name(self) -> &'static str {
        ["hourly", "daily", "weekly"][self as usize]
    }

    /// When the hour, day or week of `time` began, in UTC. Weeks begin on Monday, and 1970 began on a Thursday.
    fn start(self, time: Timestamp) -> i64 {
        const DAY: i64 = 86_400;
        let (length, lead) = [(3600, 0), (DAY, 0), (7 * DAY, 3 * DAY)][self as usize];
        time.seconds.saturating_sub(time.seconds.saturating_add(lead).rem_euclid(length))
    }

    fn snapshot_name(self, now: Timestamp) -> SnapshotName {
        let start = Timestamp { seconds: self.start(now), nanos: 0 }.utc();
        let parts = if self == Self::Hourly { "2000-01-01T00".len() } else { "2000-01-01".len() };
        SnapshotName(format!("{}-{}", self.name(), &start[..parts.min(start.len())]))
    }
}

/// How many snapshots of each period to keep. Zero takes none, and expires none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule {
    pub hourly: u16,
    pub daily: u16,
    pub weekly: u16,
}

impl Schedule {
    pub fn keeps(self, period: Period) -> usize {
        [self.hourly, self.daily, self.weekly][period as usize].into()
    }

    /// A new snapshot is taken before the oldest expires, so each period needs room for one more.
    pub fn fits(self) -> bool {
        Period::ALL.iter().map(|&period| self.keeps(period) + 1).sum::<usize>() <= MAX_SNAPSHOTS
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Taker {
    /// With a random number, by which a call that is repeated knows its own snapshot.
    Admin(u64),
    Schedule(Period),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: SnapshotName,
    pub time: Timestamp,
    pub taker: Taker,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshots {
    pub live: BTreeMap<SnapshotId, Snapshot>,
    /// The deleted ones whose space has yet to return.
    pub deleted: BTreeSet<SnapshotId>,
    /// The last that was taken, whether or not it is still there.
    pub last: Option<(SnapshotId, Timestamp)>,
    pub schedule: Schedule,
}

impl Snapshots {
    pub fn newest(&self) -> Option<SnapshotId> {
        self.live.last_key_value().map(|(&id, _)| id)
    }

    /// The newest of those that were taken before `id`.
    pub fn before(&self, id: SnapshotId) -> Option<SnapshotId> {
        self.live.range(..id).next_back().map(|(&id, _)| id)
    }

    pub fn named(&self, name: &[u8]) -> Option<(SnapshotId, &Snapshot)> {
        self.live.iter().map(|(&id, one)| (id, one)).find(|(_, one)| one.name.0.as_bytes() == name)
    }

    /// Whether such a snapshot can be added. Returns its id if `taker` has taken it already.
    pub fn admit(&self, name: &SnapshotName, taker: Taker) -> Result<Option<SnapshotId>, ManageError> {
        match self.named(name.0.as_bytes()) {
            Some((id, found)) if found.taker == taker => Ok(Some(id)),
            Some(_) => Err(ManageError::NameTaken(name.clone())),
            None if self.live.len() >= MAX_SNAPSHOTS => Err(ManageError::TooManySnapshots),
            None if self.deleted.len() >= 2 * MAX_SNAPSHOTS => Err(ManageError::StillDeleting),
            None => Ok(None),
        }
    }

    pub fn add(&mut self, snapshot: Snapshot) -> Result<SnapshotId, ManageError> {
        if let Some(taken) = self.admit(&snapshot.name, snapshot.taker)? {
            return Ok(taken);
        }
        let id = self.last.map_or(SnapshotId::LIST, |(id, _)| id).next();
        self.last = Some((id, snapshot.time));
        self.live.insert(id, snapshot);
        Ok(id)
    }

    fn of(&self, period: Period) -> impl DoubleEndedIterator<Item = (&SnapshotId, &Snapshot)> {
        self.live.iter().filter(move |(_, snapshot)| snapshot.taker == Taker::Schedule(period))
    }

    /// The snapshots that the schedule has yet to take in this hour, day and week.
    pub fn due(&self, now: Timestamp) -> Vec<(SnapshotName, Period)> {
        let scheduled = Period::ALL.into_iter().filter(|&period| self.schedule.keeps(period) > 0);
        let named = scheduled.map(|period| (period.snapshot_name(now), period));
        named.filter(|(name, _)| self.named(name.0.as_bytes()).is_none()).collect()
    }

    /// Those that the schedule has taken, beyond the newest that `schedule` keeps.
    pub fn expired(&self, schedule: Schedule) -> Vec<SnapshotId> {
        let scheduled = Period::ALL.into_iter().filter(|&period| schedule.keeps(period) > 0);
        scheduled
            .flat_map(|period| self.of(period).rev().skip(schedule.keeps(period)).map(|(&id, _)| id))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_keeps_the_newest_of_each_period_and_leaves_the_others_alone() {
        let schedule = Schedule { hourly: 2, daily: 0, weekly: 2 };
        let mut snapshots = Snapshots { schedule, ..Snapshots::default() };
        let name = "mine".to_owned().try_into().unwrap();
        snapshots.add(Snapshot { name, time: Timestamp::default(), taker: Taker::Admin(1) }).unwrap();
        for seconds in (0..20 * 86_400 + 60).step_by(1200) {
            let time = Timestamp { seconds, nanos: 0 };
            for (name, period) in snapshots.due(time) {
                snapshots.add(Snapshot { name, time, taker: Taker::Schedule(period) }).unwrap();
            }
            snapshots.expired(schedule).iter().for_each(|id| _ = snapshots.live.remove(id));
        }
        let names: Vec<_> = snapshots.live.values().map(|snapshot| snapshot.name.as_str()).collect();
        assert_eq!(
            names,
            [
                "mine",
                "weekly-1970-01-12",
                "weekly-1970-01-19",
                "hourly-1970-01-20T23",
                "hourly-1970-01-21T00"
            ]
        );
    }

    #[test]
    fn names_and_counts_beyond_the_limits_are_refused() {
        for bad in ["", ".", "..", "a/b", "a,b", "a\nb", " a", &"x".repeat(256)] {
            assert!(SnapshotName::try_from(bad.to_owned()).is_err(), "{bad:?}");
        }
        let mut snapshots = Snapshots::default();
        let mut add = |name: usize, nonce| {
            let name = format!("größe {name}").try_into().unwrap();
            snapshots.add(Snapshot { name, time: Timestamp::default(), taker: Taker::Admin(nonce) })
        };
        (0..MAX_SNAPSHOTS).for_each(|name| _ = add(name, 1).unwrap());
        assert_eq!(add(0, 1), Ok(SnapshotId(1)), "a call that is repeated finds its own");
        assert!(matches!(add(0, 2), Err(ManageError::NameTaken(_))));
        assert_eq!(add(MAX_SNAPSHOTS, 1), Err(ManageError::TooManySnapshots));
    }
}
