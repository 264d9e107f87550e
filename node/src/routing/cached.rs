//! Keeps pooled connections for as long as what they were made from stays the same.

use std::sync::{Arc, Mutex};

use xashard_client::Error;

use crate::security::{Credentials, LiveCredentials};

/// One value, made from a key and the credentials of the moment.
pub struct Cached<K, V> {
    credentials: LiveCredentials,
    last: Mutex<Option<(K, Arc<Credentials>, V)>>,
}

impl<K: PartialEq + Clone, V: Clone> Cached<K, V> {
    pub fn new(credentials: LiveCredentials) -> Self {
        Self { credentials, last: Mutex::new(None) }
    }

    pub fn get(
        &self,
        key: &K,
        make: impl FnOnce(&Credentials) -> Result<V, Error>,
    ) -> Result<V, Error> {
        let credentials = self.credentials.borrow().clone();
        let mut last = self.last.lock().expect("nothing panics under this lock");
        if let Some((made_for, made_with, value)) = &*last
            && made_for == key
            && Arc::ptr_eq(made_with, &credentials)
        {
            return Ok(value.clone());
        }
        let value = make(&credentials)?;
        *last = Some((key.clone(), credentials, value.clone()));
        Ok(value)
    }
}
