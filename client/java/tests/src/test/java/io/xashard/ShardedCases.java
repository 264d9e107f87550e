package io.xashard;

import static org.junit.jupiter.api.Assertions.assertDoesNotThrow;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.gson.JsonParser;
import io.xashard.jta.ShardedTables;
import io.xashard.jta.TransactionalShard;
import jakarta.transaction.TransactionManager;
import java.net.http.HttpResponse;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.OptionalInt;
import java.util.Set;
import java.util.UUID;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicReference;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.TestInstance;
import org.springframework.context.ConfigurableApplicationContext;
import org.springframework.transaction.UnexpectedRollbackException;

/** Sharded tables under either manager. Each test starts and ends with no slot on spare. */
@TestInstance(TestInstance.Lifecycle.PER_CLASS)
abstract class ShardedCases {
  private static final String TABLE = Wallets.TABLE;

  private final Manager manager;
  private ConfigurableApplicationContext context;
  private Wallets wallets;
  private ShardedTables tables;
  private String prefix;
  private String payerInCrash;
  private String payeeInCrash;

  ShardedCases(Manager manager) {
    this.manager = manager;
  }

  /** The tests' program starts on the log of one that died in the middle of a commit. */
  @BeforeAll
  void crashAndStart() throws Exception {
    payerInCrash = Wallets.keyOf("one", manager + "-crash-");
    payeeInCrash = Wallets.keyOf("two", manager + "-crash-");
    List<String> arguments = List.of(manager.name(), payerInCrash, payeeInCrash);
    Path log = Servers.FOLDER.resolve("wallets-" + manager + ".log");
    try (Jvm doomed = Jvm.ofClass(log, manager, Wallets.class, arguments)) {
      doomed.awaitExit(Application.HALTED);
    }
    assertEquals(List.of(0, 1), List.of(prepared("one"), prepared("two")));
    context = Wallets.start(manager);
    wallets = context.getBean(Wallets.class);
    tables = context.getBean(ShardedTables.class);
    Servers.await("recovery", () -> prepared("two") == 0);
  }

  @AfterAll
  void stop() {
    context.close();
  }

  @BeforeEach
  void choosePrefix() {
    prefix = UUID.randomUUID() + "-";
  }

  @Test
  void recoveryCommitsTheBranchOfTheOtherOwner() throws Exception {
    assertEquals("{%s=-30}".formatted(payerInCrash), stored(payerInCrash).toString());
    assertEquals("{%s=30}".formatted(payeeInCrash), stored(payeeInCrash).toString());
  }

  @Test
  void opsGoToTheirOwnersAndShareTheBranchesOfPlainOnes() throws Exception {
    String payer = keyOf("two");
    String payee = keyOf("one");
    wallets.transact(
        () -> {
          List<Result> results = tables.run(List.of(add(payer, -5), add(payee, 5), add(payer, -1)));
          assertEquals(List.of(-5, 5, -6), results.stream().map(ShardedCases::number).toList());
          assertEquals(6, number(shard("one").run(add(payee, 1))));
        });
    assertEquals(Map.of(payer, -6, payee, 6), stored(prefix));
  }

  @Test
  void aFailedOpIsNamedByItsPlaceInTheCallAndUndoesAllShards() throws Exception {
    Op overdraft = Op.add(TABLE, keyOf("two"), -5, 0, 100);
    List<Op> ops = List.of(add(keyOf("one"), 5), overdraft);
    UncheckedXashardException refusal = assertDooms(() -> tables.run(ops));
    assertEquals(XAException.XA_RBINTEGRITY, refusal.errorCode());
    assertEquals(OptionalInt.of(1), refusal.op());
    assertTrue(refusal.getMessage().contains("op 1:"), refusal.getMessage());
  }

  @Test
  void aPlainTableAndAnUnknownOwnerAreRefusedByName() throws Exception {
    Exception plain = assertDooms(() -> tables.run(Op.add("plain", prefix, 1)));
    assertTrue(plain.getMessage().contains("\"plain\" is not sharded"), plain.getMessage());
    ShardedTables partial = tablesOf("one");
    List<Op> both = List.of(add(keyOf("one"), 1), add(keyOf("two"), 1));
    for (List<Op> ops : List.of(both, List.of(Op.scan(TABLE, prefix, null, 10)))) {
      Exception unknown = assertDooms(() -> partial.run(ops));
      assertTrue(unknown.getMessage().contains("shard two owns keys"), unknown.getMessage());
    }
  }

  @Test
  void oneShardRefusesAForeignKeyWithItsOwnerAndAScanOfAll() throws Exception {
    Op foreign = add(keyOf("two"), 1);
    Throwable refusal = assertDooms(() -> shard("one").run(foreign)).getCause();
    assertEquals(Optional.of("two"), ((XashardException) refusal).owner());
    Op scan = Op.scan(TABLE, prefix, null, 10);
    assertEquals(XAException.XAER_PROTO, assertDooms(() -> shard("one").run(scan)).errorCode());
  }

  @Test
  void scansGiveAllShardsRowsInKeyOrderAndSeeTheWritesBeforeThem() throws Exception {
    // In UTF-16 the last would come before the one ahead of it.
    List<String> keys =
        Stream.of("a", "b", "c", "{t}/1", "{t}/2", "{}x", "\u00e9", "\uff5e", "\ud83d\ude00")
            .flatMap(name -> IntStream.range(0, 3).mapToObj(number -> prefix + name + number))
            .toList();
    wallets.transact(
        () -> {
          List<Op> ops = new ArrayList<>(keys.stream().map(key -> add(key, 1)).toList());
          ops.add(1, Op.scan(TABLE, prefix, null, 100));
          assertEquals(Set.of(keys.get(0)), tables.run(ops).get(1).rows().keySet());
          assertEquals(keys, scanInPages(false));
          List<String> backward = scanInPages(true);
          Collections.reverse(backward);
          assertEquals(keys, backward);
          Result tagged = tables.run(Op.scan(TABLE, prefix + "{t}", null, 100));
          assertEquals(keys.subList(9, 15), List.copyOf(tagged.rows().keySet()));
        });
    assertEquals(Set.copyOf(keys), stored(prefix).keySet());
  }

  @Test
  void slotsThatMoveBehindTheMapAreFollowedByOpsAndByScans() throws Exception {
    List<Op> adds = IntStream.range(0, 200).mapToObj(number -> add(prefix + number, 1)).toList();
    Op scan = Op.scan(TABLE, prefix, null, 1000);
    wallets.transact(() -> tables.run(adds));
    try {
      List<Result> page = runAcross(rebalance("--weight", "spare=1"), List.of(scan));
      assertEquals(200, page.get(0).rows().size());
      String local = "/v1/tables/wallets/keys?shard=spare&limit=1&prefix=" + prefix;
      assertEquals(1, read(local).rows().size(), "spare has got no rows");
    } finally {
      runAcross(rebalance("--drain", "spare"), adds);
    }
    assertEquals(Collections.nCopies(200, 2), List.copyOf(stored(prefix).values()));
  }

  @Test
  void anOwnerThatDiesBeforeTheCommitUndoesTheOtherShardToo() throws Exception {
    List<Op> transfer = List.of(add(keyOf("one"), -5), add(keyOf("two"), 5));
    Shop.Work doomed =
        () -> {
          tables.run(transfer);
          String pid = Files.readString(Servers.FOLDER.resolve("wallets/two-0/pid")).strip();
          ProcessHandle primary = ProcessHandle.of(Long.parseLong(pid)).orElseThrow();
          assertTrue(primary.destroyForcibly());
          primary.onExit().get(Servers.PATIENCE.toSeconds(), TimeUnit.SECONDS);
        };
    assertThrows(UnexpectedRollbackException.class, () -> wallets.transact(doomed));
    wallets.transact(() -> tables.run(transfer));
    assertEquals(Set.of(-5, 5), Set.copyOf(stored(prefix).values()));
  }

  /** The move runs after the router has read its map, and before it has any branch. */
  private List<Result> runAcross(ProcessBuilder move, List<Op> ops) throws Exception {
    Map<String, Shard> shards = new HashMap<>();
    for (String name : Wallets.SHARDS.keySet()) {
      shards.put(name, context.getBean(name + "Shard", Shard.class));
    }
    Map<String, XashardResource> enlisted = new HashMap<>();
    TransactionManager jta = context.getBean(TransactionManager.class);
    Router.Branches branches =
        name ->
            enlisted.computeIfAbsent(
                name,
                absent ->
                    assertDoesNotThrow(
                        () -> {
                          if (jta.getTransaction() == null) {
                            assertEquals(0, move.start().waitFor(), "see rebalance.log");
                            jta.begin();
                          }
                          XashardResource resource = shards.get(name).resource();
                          assertTrue(jta.getTransaction().enlistResource(resource));
                          return resource;
                        }));
    List<Result> results = new Router(shards).run(ops, branches);
    jta.commit();
    return results;
  }

  /** Spare gets few slots, so that it takes little time. */
  private static ProcessBuilder rebalance(String flag, String value) {
    String others = "rebalance --max-pause-ms 2000 --weight one=10 --weight two=10 --url";
    List<String> command = new ArrayList<>(List.of(Servers.BINARY));
    command.addAll(List.of(others.split(" ")));
    command.addAll(List.of(Servers.url(Wallets.SHARDS.get("one")), flag, value));
    return new ProcessBuilder(command)
        .redirectErrorStream(true)
        .redirectOutput(Servers.FOLDER.resolve("rebalance.log").toFile());
  }

  private List<String> scanInPages(boolean isBackward) {
    List<String> keys = new ArrayList<>();
    Result page;
    do {
      String last = keys.isEmpty() ? null : keys.get(keys.size() - 1);
      page =
          tables.run(
              isBackward ? Op.scanBackward(TABLE, prefix, last, 7) : Op.scan(TABLE, prefix, last, 7));
      keys.addAll(page.rows().keySet());
    } while (page.more());
    return keys;
  }

  /** The transaction must roll back although the exception is caught. */
  private UncheckedXashardException assertDooms(Runnable call) throws Exception {
    AtomicReference<UncheckedXashardException> failure = new AtomicReference<>();
    Shop.Work work = () -> failure.set(assertThrows(UncheckedXashardException.class, call::run));
    assertThrows(UnexpectedRollbackException.class, () -> wallets.transact(work));
    assertEquals(Map.of(), stored(prefix));
    return failure.get();
  }

  private String keyOf(String shard) throws XashardException {
    return Wallets.keyOf(shard, prefix);
  }

  private ShardedTables tablesOf(String only) {
    return new ShardedTables(Map.of(only, shard(only)), context.getBean(TransactionManager.class));
  }

  private TransactionalShard shard(String name) {
    return context.getBean(name, TransactionalShard.class);
  }

  private static Op add(String key, int amount) {
    return Op.add(TABLE, key, amount);
  }

  private static int number(Result result) {
    return result.value().orElseThrow().getAsInt();
  }

  private static int prepared(String shard) throws XashardException {
    return Wallets.shard(shard).resource().recover(XAResource.TMSTARTRSCAN).length;
  }

  /** Past the client under test. */
  private static Map<String, Integer> stored(String prefix) throws Exception {
    Map<String, Integer> rows = new HashMap<>();
    read("/v1/tables/wallets/keys?limit=1000&prefix=" + prefix)
        .rows()
        .forEach((key, value) -> rows.put(key, value.getAsInt()));
    return rows;
  }

  private static Result read(String scan) throws Exception {
    HttpResponse<String> answer = Servers.send(Wallets.SHARDS.get("one"), "GET", scan, "");
    assertEquals(200, answer.statusCode(), answer.body());
    return Result.of(JsonParser.parseString(answer.body()));
  }
}
