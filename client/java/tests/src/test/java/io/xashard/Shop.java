package io.xashard;

import io.xashard.jta.TransactionalShard;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.jdbc.core.JdbcTemplate;
import org.springframework.jms.core.JmsTemplate;
import org.springframework.transaction.annotation.Propagation;
import org.springframework.transaction.annotation.Transactional;

/** A Spring Boot program whose orders go to PostgreSQL, the shard east and a JMS queue. */
@EnableAutoConfiguration
class Shop {
  private final JdbcTemplate sql;
  private final TransactionalShard east;
  private final JmsTemplate queue;

  interface Work {
    void run() throws Exception;
  }

  Shop(JdbcTemplate sql, TransactionalShard east, JmsTemplate queue) {
    this.sql = sql;
    this.east = east;
    this.queue = queue;
  }

  static List<String> arguments(Manager manager, Path log) {
    List<String> arguments = new ArrayList<>(manager.arguments(log));
    arguments.addAll(
        List.of(
            "--xashard.shards.east.urls=" + String.join(",", Servers.eastUrls()),
            "--spring.datasource.url=" + Servers.POSTGRES_URL,
            "--spring.artemis.mode=native",
            "--spring.artemis.broker-url=" + Broker.URL));
    return arguments;
  }

  static ConfigurableApplicationContext start(List<String> arguments) {
    System.setProperty("CoordinatorEnvironmentBean.transactionStatusManagerEnable", "false");
    return SpringApplication.run(Shop.class, arguments.toArray(String[]::new));
  }

  @Transactional
  public void transact(Work work) throws Exception {
    work.run();
  }

  @Transactional(propagation = Propagation.REQUIRES_NEW)
  public void transactApart(Work work) throws Exception {
    work.run();
  }

  public void order(String id) {
    book(id);
    pay(id);
    announce(id);
  }

  public void book(String id) {
    sql.update("insert into orders values (?)", id);
  }

  public void pay(String id) {
    east.run(Op.add("paid", id, 30));
  }

  public void announce(String id) {
    queue.convertAndSend(Broker.QUEUE, id);
  }
}
