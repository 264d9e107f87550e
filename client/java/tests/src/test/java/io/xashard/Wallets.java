package io.xashard;

import io.xashard.jta.ShardedTables;
import jakarta.transaction.TransactionManager;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.EnableAutoConfiguration;
import org.springframework.boot.autoconfigure.jdbc.DataSourceAutoConfiguration;
import org.springframework.boot.autoconfigure.jdbc.XADataSourceAutoConfiguration;
import org.springframework.boot.autoconfigure.jms.artemis.ArtemisAutoConfiguration;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.transaction.annotation.Transactional;

/** A Spring Boot program on the sharded table wallets, of the shards one, two and spare. */
@EnableAutoConfiguration(
    exclude = {
      DataSourceAutoConfiguration.class,
      XADataSourceAutoConfiguration.class,
      ArtemisAutoConfiguration.class
    })
class Wallets {
  static final String TABLE = "wallets";
  /** Their offsets for {@link Servers#url}. */
  static final Map<String, Integer> SHARDS = Map.of("one", 10, "two", 20, "spare", 30);

  /** Arguments: the manager, and a key each of one and two. It dies between their commits. */
  public static void main(String[] arguments) throws Exception {
    Manager manager = Manager.valueOf(arguments[0]);
    ConfigurableApplicationContext context = start(manager);
    ShardedTables tables = context.getBean(ShardedTables.class);
    Bystander halt =
        new Bystander(Bystander.NOTHING, () -> Runtime.getRuntime().halt(Application.HALTED));
    if (manager == Manager.ATOMIKOS) {
      PlainAtomikosResource.register("bystander", halt);
    }
    context
        .getBean(Wallets.class)
        .transact(
            () -> {
              tables.run(Op.add(TABLE, arguments[1], -30));
              context.getBean(TransactionManager.class).getTransaction().enlistResource(halt);
              tables.run(Op.add(TABLE, arguments[2], 30));
            });
  }

  static ConfigurableApplicationContext start(Manager manager) {
    List<String> arguments =
        new ArrayList<>(manager.arguments(Servers.FOLDER.resolve("wallets-" + manager)));
    arguments.addAll(CrashIT.PROMPT_RECOVERY);
    SHARDS.forEach(
        (name, offset) -> arguments.add("--xashard.shards." + name + ".urls=" + Servers.url(offset)));
    System.setProperty("CoordinatorEnvironmentBean.transactionStatusManagerEnable", "false");
    return SpringApplication.run(Wallets.class, arguments.toArray(String[]::new));
  }

  static Shard shard(String name) {
    return Shard.at(Servers.url(SHARDS.get(name))).name(name).build();
  }

  /** The first key with this prefix that the shard owns now. */
  static String keyOf(String shard, String prefix) throws XashardException {
    Slots slots = shard(shard).slots();
    return Stream.iterate(0, number -> number < 10_000, number -> number + 1)
        .map(number -> prefix + number)
        .filter(key -> shard.equals(slots.owner(TABLE, key).orElseThrow()))
        .findFirst()
        .orElseThrow();
  }

  @Transactional
  public void transact(Shop.Work work) throws Exception {
    work.run();
  }
}
