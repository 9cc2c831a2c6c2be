//! What an administrator may change in the map, other than who the members are.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::absence::Patience;
use super::change::MAX_ADDRESS_BYTES;
use super::{ClusterMap, Revision};
use crate::level::Level;
use crate::{Layout, NodeId};

const MAX_FORMER_ADDRESSES: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reshape {
    Layout(Layout),
    Address(NodeId, String),
    HealAfter(Option<Duration>),
    /// Calls off the adding of one node, the removal of another, or with both parts a replacement.
    Cancel {
        add: Option<NodeId>,
        remove: Option<NodeId>,
    },
}

impl Reshape {
    /// The lowest level whose map can hold the result.
    pub fn level(&self) -> Level {
        if matches!(self, Self::Cancel { .. }) { Level::ONE } else { Level::TWO }
    }
}

/// A node's address has been set since it joined.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Readdressed {
    pub since: Revision,
    /// The first address that it had, and the latest ones. A settings file that lists one of these is out of date.
    pub former: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ReshapeError {
    #[error("{0} is not in the cluster; `casfs status` lists the nodes")]
    Unknown(NodeId),
    #[error("{0} has that address; give it another one first")]
    AddressTaken(NodeId),
    #[error("that address is too long")]
    LongAddress,
    #[error("each block needs {width} nodes, and the cluster would have {left}; add nodes first")]
    TooFew { width: usize, left: usize },
    #[error(
        "{0} takes the place of a node that has been given up, and no other can; correct its address with `casfs cluster set`, or replace it"
    )]
    Needed(NodeId),
    #[error("only N, k and f can be changed, and only under the algorithms casgc and cas")]
    FixedLayout,
    #[error("the change to N={}, k={}, f={} is under way; wait for it, or ask for the old layout to turn it around", .0.n(), .0.k(), .0.f())]
    Recoding(Layout),
    #[error("this cluster has had as many layouts as it can number")]
    TooManyLayouts,
}

impl ClusterMap {
    pub fn readdressed(&self, node: NodeId) -> Option<&Readdressed> {
        self.later.readdressed.get(&node)
    }

    /// The next revision, with the change made. The same one, if it has been made already.
    pub fn reshaped(&self, change: &Reshape) -> Result<Self, ReshapeError> {
        let mut next = self.successor();
        match *change {
            Reshape::Layout(layout) => next.begin_recoding(layout)?,
            Reshape::Address(node, ref address) => next.readdress(node, address)?,
            Reshape::HealAfter(patience) => next.later.patience = Patience(patience),
            Reshape::Cancel { add, remove } => next.cancel(add, remove)?,
        }
        Ok(self.if_changed(next).unwrap_or_else(|| self.clone()))
    }

    fn readdress(&mut self, node: NodeId, address: &str) -> Result<(), ReshapeError> {
        let mut others = self.members.iter().filter(|&(&other, _)| other != node);
        if let Some((&other, _)) = others.find(|(_, member)| member.address.eq_ignore_ascii_case(address)) {
            return Err(ReshapeError::AddressTaken(other));
        } else if address.len() > MAX_ADDRESS_BYTES {
            return Err(ReshapeError::LongAddress);
        }
        let member = self.members.get_mut(&node).ok_or(ReshapeError::Unknown(node))?;
        if member.address != address {
            let Readdressed { since, former } = self.later.readdressed.entry(node).or_default();
            former.retain(|old| old != address);
            if former.len() >= MAX_FORMER_ADDRESSES {
                former.remove(1);
            }
            former.push(std::mem::replace(&mut member.address, address.into()));
            *since = self.revision;
        }
        Ok(())
    }

    /// The change under way that concerns `node`, as its undoing. The map does not record which add and which removal
    /// came as one replacement, so a lone one of each counts as that.
    pub fn to_cancel(&self, node: NodeId) -> Option<Reshape> {
        let lone = |nodes: Vec<NodeId>| nodes.first().copied().filter(|_| nodes.len() == 1);
        let those = |is_so: &dyn Fn(NodeId) -> bool| {
            Vec::from_iter(self.members.keys().copied().filter(|&other| is_so(other)))
        };
        let is_leaving = |other: NodeId| self.members[&other].leaving;
        let is_awaited = |other: NodeId| !is_leaving(other) && self.profile(other).is_none();
        let is_filling = self.members.contains_key(&node) && node == self.newest && self.moves_left() > 0;
        self.members.get(&node)?;
        if is_leaving(node) {
            Some(Reshape::Cancel { add: lone(those(&is_awaited)), remove: Some(node) })
        } else {
            (is_awaited(node) || is_filling)
                .then(|| Reshape::Cancel { add: Some(node), remove: lone(those(&is_leaving)) })
        }
    }

    /// A node that has run is drained. One that has not holds nothing.
    fn cancel(&mut self, add: Option<NodeId>, remove: Option<NodeId>) -> Result<(), ReshapeError> {
        if let Some(node) = remove {
            self.members.get_mut(&node).ok_or(ReshapeError::Unknown(node))?.leaving = false;
        }
        let Some(node) = add.filter(|&node| !self.has_retired(node)) else { return Ok(()) };
        self.members.get_mut(&node).ok_or(ReshapeError::Unknown(node))?.leaving = true;
        if self.staying().count() < self.layout.n() {
            return Err(ReshapeError::Needed(node));
        } else if let Some(next) = self.next_layout().filter(|next| self.staying().count() < next.n()) {
            return Err(ReshapeError::Recoding(next));
        } else if self.profile(node).is_none() {
            self.give_up(node, None).map_err(|_| ReshapeError::Needed(node))?;
        }
        Ok(())
    }
}
