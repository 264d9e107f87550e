//! Carries an [`Inquiry`] to a shard's primary.

use xashard_client::wire::Reply;
use xashard_client::{Client, Endpoint, Error, Json, Transport};

use super::forwarder::own_fault;
use super::shards::Shards;
use super::to_primary::ToPrimary;
use super::{Requester, Served};
use crate::replica::{Inquiry, NodeRequest};
use crate::txn::{Authority, Conditions};

pub trait Inquirer: Transport {
    fn inquire(
        &self,
        shard: &str,
        inquiry: Inquiry,
    ) -> impl Future<Output = Result<Json, Error>> + Send;

    /// For one whose answer is not needed. It returns at once.
    fn tell(&self, shard: String, inquiry: Inquiry) {
        let transport = self.clone();
        tokio::spawn(async move { transport.inquire(&shard, inquiry).await.ok() });
    }
}

/// It takes the admin token.
impl Inquirer for Client {
    async fn inquire(&self, shard: &str, inquiry: Inquiry) -> Result<Json, Error> {
        Client::inquire(self, shard, &Json::of(&inquiry)?).await
    }
}

impl Inquirer for Shards {
    async fn inquire(&self, shard: &str, inquiry: Inquiry) -> Result<Json, Error> {
        if shard == self.own.shard {
            let node = Conditions::from(Authority::Checked).into();
            return of_own_primary(&self.own, inquiry, &node).await.result?.try_into();
        }
        Inquirer::inquire(&self.client(shard)?, shard, inquiry).await.map_err(own_fault)
    }
}

pub async fn of_own_primary(own: &ToPrimary, inquiry: Inquiry, requester: &Requester) -> Served {
    let asked = &inquiry;
    let ask = |primary: Endpoint| async move {
        primary.inquire(&Json::of(asked)?).await.map(Reply::from)
    };
    own.call_as_node(NodeRequest::Inquiry(inquiry.clone()), requester, ask).await
}
