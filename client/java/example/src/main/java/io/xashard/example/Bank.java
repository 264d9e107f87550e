package io.xashard.example;

import io.xashard.Op;
import io.xashard.jta.TransactionalShard;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.stereotype.Service;
import org.springframework.transaction.annotation.Transactional;

/** Accounts are in a SQL database, and wallets in the shard east. */
@Service
public class Bank {
  private static final long WALLET_LIMIT = 100;

  private final JdbcTemplate sql;
  private final TransactionalShard east;

  Bank(JdbcTemplate sql, TransactionalShard east) {
    this.sql = sql;
    this.east = east;
  }

  /** Both sides change, or neither does. */
  @Transactional
  public void topUp(String owner, long amount) {
    sql.update("update accounts set balance = balance - ? where owner = ?", amount, owner);
    east.run(Op.add("cash", owner, amount, 0, WALLET_LIMIT));
  }

  /** Both balances at one moment. */
  @Transactional
  public String statement(String owner) {
    String wallet = east.run(Op.get("cash", owner)).value().map(String::valueOf).orElse("0");
    Long account =
        sql.queryForObject("select balance from accounts where owner = ?", Long.class, owner);
    return "account " + account + ", wallet " + wallet;
  }
}
