//! Keeps pooled connections for as long as what they were made from stays the same.

use std::sync::{Arc, Mutex};

use xashard_client::{Access, Allowance, Error};

use crate::security::{Credentials, LiveCredentials};

/// How this node shows itself to others, with the allowance that all its connections share.
pub struct Accesses {
    pub as_application: Access,
    pub as_admin: Access,
}

/// One value, made from a key and the credentials of the moment.
pub struct Cached<K, V> {
    credentials: LiveCredentials,
    allowance: Allowance,
    last: Mutex<Option<(K, Arc<Credentials>, V)>>,
}

impl<K: PartialEq + Clone, V: Clone> Cached<K, V> {
    pub fn new(credentials: LiveCredentials, allowance: Allowance) -> Self {
        Self { credentials, allowance, last: Mutex::new(None) }
    }

    pub fn get(
        &self,
        key: &K,
        make: impl FnOnce(&Accesses) -> Result<V, Error>,
    ) -> Result<V, Error> {
        let credentials = self.credentials.borrow().clone();
        let mut last = self.last.lock().expect("nothing panics under this lock");
        if let Some((made_for, made_with, value)) = &*last
            && made_for == key
            && Arc::ptr_eq(made_with, &credentials)
        {
            return Ok(value.clone());
        }
        let value = make(&Accesses {
            as_application: credentials.as_application.clone().within(self.allowance.clone()),
            as_admin: credentials.as_admin.clone().within(self.allowance.clone()),
        })?;
        *last = Some((key.clone(), credentials, value.clone()));
        Ok(value)
    }
}
