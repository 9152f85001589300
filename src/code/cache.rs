//! The plans that a code made most recently, up to a fixed amount of memory.

use std::sync::Arc;

use lru::LruCache;

use super::Plan;

const CAPACITY_BYTES: usize = 4 << 20;

/// The wanted sub-blocks, and a bit for each available block.
pub(super) type Key = (Vec<usize>, u64);

/// Holds at most [`CAPACITY_BYTES`], or else the latest plan alone.
pub(super) struct PlanCache {
    plans: LruCache<Key, Arc<Plan>>,
    bytes: usize,
}

impl PlanCache {
    pub fn new() -> Self {
        Self {
            plans: LruCache::unbounded(),
            bytes: 0,
        }
    }

    pub fn get(&mut self, key: &Key) -> Option<Arc<Plan>> {
        self.plans.get(key).cloned()
    }

    pub fn insert(&mut self, key: Key, plan: Arc<Plan>) {
        self.bytes += entry_bytes(&plan);
        if let Some(replaced) = self.plans.put(key, plan) {
            self.bytes -= entry_bytes(&replaced);
        }
        while self.bytes > CAPACITY_BYTES && self.plans.len() > 1 {
            let (_, oldest) = self.plans.pop_lru().expect("the cache is not empty");
            self.bytes -= entry_bytes(&oldest);
        }
    }
}

/// The plan, and its key, which repeats the outputs.
fn entry_bytes(plan: &Plan) -> usize {
    plan.size_bytes() + size_of::<Key>() + size_of_val(plan.outputs())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, CodeSpec};

    #[test]
    fn the_least_recently_used_plans_make_room() {
        let plan = Code::new(&CodeSpec::reed_solomon(32, 32).unwrap())
            .unwrap()
            .encoder();
        let fits = CAPACITY_BYTES / entry_bytes(&plan);
        let mut cache = PlanCache::new();
        for i in 0..2 * fits as u64 {
            cache.insert((vec![], i), plan.clone());
            cache.insert((vec![], i), plan.clone());
            assert!(cache.get(&(vec![], 0)).is_some());
        }
        assert_eq!(cache.plans.len(), fits);
        assert!(cache.get(&(vec![], 1)).is_none());
    }
}
