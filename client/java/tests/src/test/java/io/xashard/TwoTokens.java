package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;

import io.xashard.jta.TransactionalShard;
import jakarta.transaction.TransactionManager;
import java.io.IOException;
import java.util.UUID;

/** One shard, reached with two tokens that are each limited to a table. */
record TwoTokens(Shard paid, Shard owed) {
  TwoTokens() throws IOException {
    this(Servers.limitedTo("paid"), Servers.limitedTo("owed"));
  }

  void assertCommitTogether(TransactionManager manager) throws Exception {
    String key = UUID.randomUUID().toString();
    TransactionalShard payments = new TransactionalShard(paid, manager);
    TransactionalShard debts = new TransactionalShard(owed, manager);
    manager.begin();
    try {
      payments.run(Op.add("paid", key, 30));
      debts.run(Op.add("owed", key, -30));
    } finally {
      manager.commit();
    }
    manager.begin();
    try {
      assertEquals(30, payments.run(Op.get("paid", key)).value().orElseThrow().getAsInt());
      assertEquals(-30, debts.run(Op.get("owed", key)).value().orElseThrow().getAsInt());
    } finally {
      manager.rollback();
    }
  }
}
