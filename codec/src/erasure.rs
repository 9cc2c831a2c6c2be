//! The (N, k) MDS code Φ: systematic Reed–Solomon over GF(2⁸).
//!
//! A value is cut into k equal pieces, the last padded with zeros. Those are elements 0 to k−1, and
//! the rest are parity. Any k elements give the value back.

use bytes::{Bytes, BytesMut};
use reed_solomon_erasure::galois_8::ReedSolomon;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CodeError {
    #[error("there is no ({n}, {k}) code: it needs 1 ≤ k ≤ N ≤ 256")]
    Shape { n: usize, k: usize },
    #[error("the elements are too few, or of the wrong size")]
    Elements,
    #[error(
        "this processor lacks AVX2, which this build's erasure code needs; rebuild on this machine \
         after `cargo clean`, with RUST_REED_SOLOMON_ERASURE_ARCH=native"
    )]
    Processor,
}

/// Fails if the processor lacks the SIMD instructions that the library uses. The library does not check,
/// and would crash the process.
pub fn check_cpu() -> Result<(), CodeError> {
    #[cfg(target_arch = "x86_64")]
    if option_env!("RUST_REED_SOLOMON_ERASURE_ARCH").is_none()
        && !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2"))
    {
        return Err(CodeError::Processor);
    }
    Ok(())
}

pub fn element_bytes(value_bytes: usize, k: usize) -> usize {
    value_bytes.div_ceil(k)
}

#[derive(Debug)]
pub struct Code {
    n: usize,
    k: usize,
    /// `None` if k = N, because the library refuses a code without parity.
    parity: Option<ReedSolomon>,
}

impl Code {
    pub fn new(n: usize, k: usize) -> Result<Self, CodeError> {
        check_cpu()?;
        let shape = CodeError::Shape { n, k };
        if k == 0 || k > n {
            return Err(shape);
        }
        let parity = (n > k).then(|| ReedSolomon::new(k, n - k)).transpose().map_err(|_| shape)?;
        Ok(Self { n, k, parity })
    }

    pub fn n(&self) -> usize {
        self.n
    }

    /// The N elements of `value`. Data elements that need no padding share its memory.
    pub fn encode(&self, value: &Bytes) -> Vec<Bytes> {
        let size = element_bytes(value.len(), self.k);
        if size == 0 || self.k == 1 {
            return vec![value.clone(); self.n];
        }
        let piece = |i: usize| {
            let part = value.slice((i * size).min(value.len())..((i + 1) * size).min(value.len()));
            if part.len() == size {
                return part;
            }
            let mut padded = BytesMut::zeroed(size);
            padded[..part.len()].copy_from_slice(&part);
            padded.freeze()
        };
        let mut elements: Vec<Bytes> = (0..self.k).map(piece).collect();
        if let Some(code) = &self.parity {
            let mut parity: Vec<_> = (self.k..self.n).map(|_| BytesMut::zeroed(size)).collect();
            code.encode_sep(&elements, &mut parity).expect("the pieces were cut to one size above");
            elements.extend(parity.into_iter().map(BytesMut::freeze));
        }
        elements
    }

    /// Rebuilds the value. `elements` has N entries, of which at least k must be present.
    pub fn decode(&self, elements: &[Option<Bytes>], value_bytes: usize) -> Result<Bytes, CodeError> {
        let size = element_bytes(value_bytes, self.k);
        let present = || elements.iter().flatten();
        if elements.len() != self.n || present().count() < self.k || present().any(|e| e.len() != size) {
            return Err(CodeError::Elements);
        }

        let mut value = Vec::with_capacity(size * self.k);
        match &self.parity {
            Some(code) if size > 0 && self.k > 1 && elements[..self.k].iter().any(Option::is_none) => {
                // The missing pieces are rebuilt in their places.
                for element in &elements[..self.k] {
                    match element {
                        Some(piece) => value.extend_from_slice(piece),
                        None => value.resize(value.len() + size, 0),
                    }
                }
                let mut parity: Vec<_> =
                    elements[self.k..].iter().map(|e| e.as_deref().unwrap_or_default().to_vec()).collect();
                let places = value.chunks_mut(size).chain(parity.iter_mut().map(Vec::as_mut_slice));
                let mut shards: Vec<_> = places.zip(elements.iter().map(Option::is_some)).collect();
                code.reconstruct_data(&mut shards).map_err(|_| CodeError::Elements)?;
            }
            _ => present().take(self.k).for_each(|element| value.extend_from_slice(element)),
        }
        value.truncate(value_bytes);
        Ok(value.into())
    }
}
