//! How a volume codes its blocks, and which choices are possible.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

const DEFAULT_WIDTH: usize = 6;
const MAX_WIDTH: usize = 32;
const MAX_VOTERS: usize = 7;
const MIN_BLOCK_BYTES: u64 = 4 << 10;
const MAX_BLOCK_BYTES: u64 = 1 << 20;

/// The register algorithm of a volume.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    #[default]
    Casgc,
    Cas,
    Ccoas,
    Abd,
    Ldr,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Casgc, Self::Cas, Self::Ccoas, Self::Abd, Self::Ldr];

    pub fn name(self) -> &'static str {
        match self {
            Self::Casgc => "casgc",
            Self::Cas => "cas",
            Self::Ccoas => "ccoas",
            Self::Abd => "abd",
            Self::Ldr => "ldr",
        }
    }

    /// Whether a block takes more room each time that it is overwritten.
    pub fn keeps_every_version(self) -> bool {
        matches!(self, Self::Cas | Self::Ccoas | Self::Ldr)
    }

    /// The values of k that work with N ≥ 2f+1, and the rule that says so.
    fn possible_k(self, n: usize, f: usize) -> (RangeInclusive<usize>, &'static str) {
        match self {
            Self::Casgc | Self::Cas => (1..=n.saturating_sub(2 * f), "1 ≤ k ≤ N−2f"),
            Self::Ccoas => (n.saturating_sub(f)..=n.saturating_sub(f), "k = N−f and N ≥ 2f+1"),
            Self::Abd | Self::Ldr => (1..=1, "k = 1 and N ≥ 2f+1"),
        }
    }
}

/// A valid layout: there is no way to build or decode another kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "LayoutChoices", into = "LayoutChoices")]
pub struct Layout {
    algorithm: Algorithm,
    n: usize,
    k: usize,
    f: usize,
    delta: usize,
    block_bytes: u64,
}

/// What the user asked for. The rest follows from the number of nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LayoutChoices {
    pub algorithm: Option<Algorithm>,
    pub width: Option<u16>,
    pub k: Option<u16>,
    pub tolerate: Option<u16>,
    pub delta: Option<u16>,
    pub block_bytes: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    #[error("a cluster needs at least one node")]
    NoNodes,
    #[error(
        "impossible layout: {rule}; the nearest that works is --width {} --k {} --tolerate {}",
        nearest.n, nearest.k, nearest.f
    )]
    Impossible { rule: String, nearest: Layout },
    #[error(
        "impossible block size {asked}: it must be a power of two from 4KiB to 1MiB; \
         the nearest that works is --block-size {}KiB", nearest >> 10
    )]
    BlockSize { asked: u64, nearest: u64 },
    #[error("only casgc collects old versions, so {} takes no --delta", .0.name())]
    Delta(Algorithm),
}

impl LayoutChoices {
    /// These choices, with those of `other` where there are none.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            algorithm: self.algorithm.or(other.algorithm),
            width: self.width.or(other.width),
            k: self.k.or(other.k),
            tolerate: self.tolerate.or(other.tolerate),
            delta: self.delta.or(other.delta),
            block_bytes: self.block_bytes.or(other.block_bytes),
        }
    }

    /// Completes the choices for a cluster of `nodes`.
    pub fn resolve(self, nodes: usize) -> Result<Layout, LayoutError> {
        if nodes == 0 {
            return Err(LayoutError::NoNodes);
        }
        let block_bytes = self.block_bytes.unwrap_or(64 << 10);
        let nearest = block_bytes.clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES).next_power_of_two();
        if nearest != block_bytes {
            return Err(LayoutError::BlockSize { asked: block_bytes, nearest });
        }
        let [width, k, f] = [self.width, self.k, self.tolerate].map(|choice| choice.map(usize::from));
        let widest = nodes.min(MAX_WIDTH);
        let n = width.unwrap_or((k.unwrap_or(1) + 2 * f.unwrap_or(1)).max(DEFAULT_WIDTH).min(widest));
        let f = f.unwrap_or(usize::from(n >= 3));
        let algorithm = self.algorithm.unwrap_or_default();
        let (possible, _) = algorithm.possible_k(n, f);
        // Two nodes cannot ride out a failure, but as mirrors they survive the loss of a disk.
        let k = k.unwrap_or(*if n == 2 { possible.start() } else { possible.end() }.max(&1));
        let delta = match (algorithm, self.delta) {
            (Algorithm::Casgc, delta) => delta.map_or(1, usize::from),
            (_, None) => 0,
            (_, Some(_)) => return Err(LayoutError::Delta(algorithm)),
        };
        let layout = Layout { algorithm, n, k, f, delta, block_bytes };
        match layout.broken_rule(nodes) {
            None => Ok(layout),
            Some(rule) => Err(LayoutError::Impossible { rule, nearest: layout.nearest(widest) }),
        }
    }
}

impl Layout {
    fn broken_rule(&self, nodes: usize) -> Option<String> {
        let Self { n, k, f, .. } = *self;
        let (possible, rule) = self.algorithm.possible_k(n, f);
        Some(if n == 0 || n > MAX_WIDTH {
            format!("the width N must be from 1 to {MAX_WIDTH}, but N={n}")
        } else if n > nodes {
            format!("the width N cannot exceed the number of nodes, but N={n} with {nodes} nodes")
        } else if 2 * f + 1 > MAX_VOTERS {
            format!("the namespace has at most {MAX_VOTERS} voters, so f ≤ 3, but f={f}")
        } else if !possible.contains(&k) || 2 * f >= n {
            format!("the rule is {rule}, but k={k}, N={n} and f={f}")
        } else {
            return None;
        })
    }

    /// Gives up space before it gives up tolerance.
    fn nearest(self, widest: usize) -> Self {
        let f = self.f.min((widest.min(MAX_VOTERS) - 1) / 2);
        let n = self.n.clamp(2 * f + 1, widest);
        let (possible, _) = self.algorithm.possible_k(n, f);
        Self { n, f, k: self.k.clamp(*possible.start(), *possible.end()), ..self }
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// N: the servers of one register.
    pub fn n(&self) -> usize {
        self.n
    }

    /// k: the elements that give a value back.
    pub fn k(&self) -> usize {
        self.k
    }

    /// f: the servers that may be down.
    pub fn f(&self) -> usize {
        self.f
    }

    /// δ: the versions kept beside the newest.
    pub fn delta(&self) -> usize {
        self.delta
    }

    pub fn block_bytes(&self) -> u64 {
        self.block_bytes
    }

    pub fn code(&self) -> casfs_codec::Code {
        casfs_codec::Code::new(self.n, self.k).expect("1 ≤ k ≤ N ≤ 32 in every layout")
    }

    /// ⌈(N+k)/2⌉, so that any two quorums share k servers: with whole copies, a majority. CCOAS's is N−f.
    pub fn quorum(&self) -> usize {
        if self.algorithm == Algorithm::Ccoas { self.n - self.f } else { (self.n + self.k).div_ceil(2) }
    }

    /// The fewest servers that are sure to include one of every quorum.
    pub fn witnesses(&self) -> usize {
        self.n - self.quorum() + 1
    }

    /// How many other servers it takes to rebuild one that is lost: to learn its tags, and to decode.
    pub fn needed_to_rebuild(&self) -> usize {
        self.witnesses().max(self.k)
    }

    /// Where queries roll forward, a pre-write on so many servers may be a complete write that up to f others have lost. No
    /// majority can have missed it, so nobody has read past it.
    pub fn enough_to_keep(&self) -> usize {
        (self.quorum() - self.f).max(self.n.div_ceil(2))
    }

    /// Whether all but N, k and f is the same.
    pub fn differs_only_in_shape(&self, other: &Self) -> bool {
        *other == Self { n: other.n, k: other.k, f: other.f, ..*self }
    }

    /// Whether some block would be lost with any one of its nodes.
    pub fn lacks_redundancy(&self) -> bool {
        self.k == self.elements()
    }

    /// Whether a tag that a quorum has only pre-written counts as finalized. With k > f, a half-done
    /// write still shows to every query after f servers have forgotten it.
    pub fn rolls_forward(&self) -> bool {
        self.algorithm == Algorithm::Casgc && self.k > self.f
    }

    /// How many of the N servers keep an element. One version takes this many k-ths of its size.
    pub fn elements(&self) -> usize {
        if self.algorithm == Algorithm::Ldr { 2 * self.f + 1 } else { self.n }
    }

    /// Enough voters for names to survive as many losses as data does. Always odd.
    pub fn voters(&self, nodes: usize) -> usize {
        let most = (2 * (self.n - self.k) + 1).min(nodes).min(MAX_VOTERS);
        most.saturating_sub(1) | 1
    }
}

impl From<Layout> for LayoutChoices {
    fn from(layout: Layout) -> Self {
        Self {
            algorithm: Some(layout.algorithm),
            width: Some(layout.n as u16),
            k: Some(layout.k as u16),
            tolerate: Some(layout.f as u16),
            delta: (layout.algorithm == Algorithm::Casgc).then_some(layout.delta as u16),
            block_bytes: Some(layout.block_bytes),
        }
    }
}

impl TryFrom<LayoutChoices> for Layout {
    type Error = LayoutError;

    fn try_from(choices: LayoutChoices) -> Result<Self, LayoutError> {
        choices.resolve(MAX_WIDTH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_follow_the_number_of_nodes() {
        let shape = |nodes| {
            let layout = LayoutChoices::default().resolve(nodes).unwrap();
            (layout.n, layout.k, layout.f, layout.voters(nodes))
        };
        let expected = [(1, 1, 0, 1), (2, 1, 0, 1), (3, 1, 1, 3), (4, 2, 1, 3), (5, 3, 1, 5), (6, 4, 1, 5)];
        assert_eq!([1, 2, 3, 4, 5, 6].map(shape), expected);
        assert_eq!(shape(40), (6, 4, 1, 5));
    }

    #[test]
    fn every_suggested_layout_works() {
        let mut refused = 0;
        for (nodes, n, k, f) in (0..12_u16.pow(4)).map(|i| (i % 12 + 1, i / 12 % 12, i / 144 % 12, i / 1728))
        {
            let algorithm = Some(Algorithm::ALL[usize::from(nodes + n + k + f) % 5]);
            let choices = LayoutChoices {
                algorithm,
                width: Some(n),
                k: Some(k),
                tolerate: Some(f),
                ..Default::default()
            };
            match choices.resolve(nodes.into()) {
                Ok(layout) => assert!(layout.quorum() + layout.f <= layout.n),
                Err(LayoutError::Impossible { nearest, .. }) => {
                    assert_eq!(LayoutChoices::from(nearest).resolve(nodes.into()), Ok(nearest));
                    refused += 1;
                }
                Err(other) => panic!("{other}"),
            }
        }
        assert!(refused > 0);
    }
}
