package io.xashard;

class NarayanaShardedIT extends ShardedCases {
  NarayanaShardedIT() {
    super(Manager.NARAYANA);
  }
}
