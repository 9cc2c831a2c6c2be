//! How a map is encoded. One that has nothing of level 2 keeps the bytes of level 1.

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{ClusterMap, Later, Stage};
use crate::NodeId;
use crate::fields::next;
use crate::level::Level;

/// No node gets this name. In the place of the newest, it says that the true one and [`Later`] follow the groups.
const EXTENDED: NodeId = NodeId(u16::MAX);
const EXTENDED_FIELDS: usize = 7;

impl ClusterMap {
    /// The oldest level that can decode it.
    pub fn level(&self) -> Level {
        let is_closed = || self.groups.iter().flatten().any(|shard| shard.stage == Stage::Recoding);
        if self.later != Later::default() || is_closed() { Level::TWO } else { Level::ONE }
    }
}

impl Serialize for ClusterMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { layout, revision, members, newest, groups, later } = self;
        if *later == Later::default() && *newest != EXTENDED {
            (layout, revision, members, newest, groups).serialize(serializer)
        } else {
            (layout, revision, members, EXTENDED, groups, newest, later).serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for ClusterMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(EXTENDED_FIELDS, MapVisitor)
    }
}

struct MapVisitor;

impl<'de> Visitor<'de> for MapVisitor {
    type Value = ClusterMap;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a cluster map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<ClusterMap, A::Error> {
        let fields = &mut fields;
        let (layout, revision, members, newest, groups) =
            (next(fields)?, next(fields)?, next(fields)?, next(fields)?, next(fields)?);
        let (newest, later) =
            if EXTENDED == newest { (next(fields)?, next(fields)?) } else { (newest, Later::default()) };
        Ok(ClusterMap { layout, revision, members, newest, groups, later })
    }
}
