package io.xashard;

class AtomikosShardedIT extends ShardedCases {
  AtomikosShardedIT() {
    super(Manager.ATOMIKOS);
  }
}
