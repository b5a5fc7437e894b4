//! A map that keeps only its newer entries.

use std::collections::HashMap;
use std::hash::Hash;

/// At least so many are remembered, and at most twice as many.
const KEPT: usize = 1 << 15;

pub struct Recent<K, V>([HashMap<K, V>; 2]);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<K: Eq + Hash, V: Copy> Recent<K, V> {
    pub fn set(&mut self, key: K, value: Option<V>) {
        for map in self.0.iter_mut().filter(|map| !map.is_empty()) {
            map.remove(&key);
        }
        if self.0[0].len() >= KEPT {
            self.0 = [HashMap::new(), std::mem::take(&mut self.0[0])];
        }
        self.0[0].extend(value.map(|value| (key, value)));
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.0.iter().find_map(|map| map.get(key).copied())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.0.iter().flatten()
    }
}
