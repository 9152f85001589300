//! Getting a stripe's data back from what is stored.

use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::compress::expand;
use super::encrypt::decrypt;
use super::fetch::Fetcher;
use super::layout::Stripe;
use crate::buf::{self, Buf};
use crate::error::{Error, Result};
use crate::format::frames::Frame;
use crate::ids::StripeId;

const KEPT_FRAMES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// Keeps the last frames of which only a part was read, each by its offset. Small files share them.
pub struct Decoder(Mutex<LruCache<(StripeId, usize), Bytes>>);

impl Default for Decoder {
    fn default() -> Decoder {
        Decoder(Mutex::new(LruCache::new(KEPT_FRAMES)))
    }
}

impl Decoder {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// Returns `range` of the data, in consecutive parts. `stored` gives a range of what is stored.
    pub fn read(
        &self,
        fetcher: &Fetcher,
        stripe: &Stripe,
        range: Range<usize>,
        stored: impl Fn(Range<usize>) -> Result<Vec<Bytes>>,
    ) -> Result<Vec<Bytes>> {
        let coding = &stripe.coding;
        let packed = |range: Range<usize>| {
            let parts = stored(coding.around(range.clone()))?;
            let Some(key) = coding.key.as_ref().filter(|_| !range.is_empty()) else {
                return Ok(parts);
            };
            let key = key.for_stripe(stripe.id, coding.salt);
            decrypt(fetcher, (stripe, &key), range, &parts).map(|bytes| vec![bytes])
        };
        let Some(frames) = &coding.frames else {
            return packed(range);
        };
        let wanted = |it: &Frame| it.data.start.max(range.start)..it.data.end.min(range.end);
        let kept = |it: &Frame| self.0.lock().get(&(stripe.id, it.data.start)).cloned();
        let all = Vec::from_iter(frames.over(range.clone()).map(|it| (kept(&it), it)));
        let lacking = all
            .iter()
            .filter(|it| it.0.is_none())
            .map(|it| wanted(&it.1));
        let hull = frames.covering(lacking.reduce(|a, b| a.start..b.end).unwrap_or_default());
        let parts = packed(hull.clone())?;

        let (mut out, mut scratch) = (Buf::new(range.len()), Vec::new());
        for (kept, frame) in all {
            let (wanted, whole) = (wanted(&frame), frame.data.len());
            let (into, skip) = (
                &mut out[wanted.start - range.start..][..wanted.len()],
                wanted.start - frame.data.start,
            );
            let mut expand_into = |into: &mut [u8]| {
                scratch.resize(frame.packed.len(), 0);
                buf::copy_out(&parts, frame.packed.start - hull.start, &mut scratch);
                expand(frame.method, &scratch, into)
                    .then_some(())
                    .ok_or_else(|| {
                        Error::Unavailable(format!(
                            "a frame of stripe {} does not expand",
                            stripe.id
                        ))
                    })
            };
            match kept {
                Some(bytes) => buf::copy_out(&[bytes], skip, into),
                None if frame.is_plain() => {
                    buf::copy_out(&parts, frame.packed.start + skip - hull.start, into)
                }
                None if into.len() == whole => expand_into(into)?,
                None => {
                    let mut bytes = vec![0; whole];
                    expand_into(&mut bytes)?;
                    buf::copy_out(&[&bytes], skip, into);
                    self.0
                        .lock()
                        .put((stripe.id, frame.data.start), bytes.into());
                }
            }
        }
        Ok(vec![out.freeze()])
    }
}
