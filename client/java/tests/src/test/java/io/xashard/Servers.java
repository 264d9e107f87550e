package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.Callable;
import java.util.concurrent.TimeUnit;
import java.util.stream.IntStream;
import org.postgresql.xa.PGXADataSource;

/** What e2e/java starts: east, west, another east with TLS, the wallets' shards, PostgreSQL. */
final class Servers {
  static final Path FOLDER = Path.of(setting("E2E_FOLDER"));
  static final String BINARY = setting("E2E_BINARY");
  static final String SECURE_URL = setting("E2E_SECURE_URL");
  static final Duration PATIENCE = Duration.ofSeconds(60);
  static final String POSTGRES_URL = setting("E2E_POSTGRES_URL");
  /** Offsets from the first port, for {@link #url}. The replicas of east are 0 to 2. */
  static final int WEST = 5;

  static final int BROKER = 6;
  private static final int REPLICAS = 3;
  private static final HttpClient HTTP =
      HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();

  private Servers() {}

  static String url(int replica) {
    return "http://127.0.0.1:" + (Integer.parseInt(setting("E2E_SHARD_PORT")) + replica);
  }

  static String[] eastUrls() {
    return IntStream.range(0, REPLICAS).mapToObj(Servers::url).toArray(String[]::new);
  }

  static Shard.Builder east() {
    return Shard.at(eastUrls()).answerWait(PATIENCE).retryFor(PATIENCE);
  }

  /** The east with TLS, with a token for one table: paid or owed. */
  static Shard limitedTo(String table) throws IOException {
    return Shard.at(SECURE_URL)
        .name("east")
        .ca(FOLDER.resolve("tls.crt"))
        .token("the-token-of-table-" + table)
        .answerWait(PATIENCE)
        .build();
  }

  static PGXADataSource postgres() {
    PGXADataSource source = new PGXADataSource();
    source.setUrl(POSTGRES_URL);
    return source;
  }

  /** The first column. */
  static List<String> query(String sql) throws SQLException {
    try (Connection connection = postgres().getConnection();
        Statement statement = connection.createStatement();
        ResultSet result = statement.executeQuery(sql)) {
      List<String> rows = new ArrayList<>();
      while (result.next()) {
        rows.add(result.getString(1));
      }
      return rows;
    }
  }

  static void assertUnlocked(String table, String key) throws IOException, InterruptedException {
    String body = "{\"lock_wait_ms\": 0, \"ops\": [" + Op.getForUpdate(table, key).json() + "]}";
    HttpResponse<String> answer = send(0, "POST", "/v1/transactions", body);
    assertEquals(200, answer.statusCode(), answer.body());
  }

  static HttpResponse<String> send(int replica, String method, String path, String body)
      throws IOException, InterruptedException {
    HttpRequest request =
        HttpRequest.newBuilder(URI.create(url(replica) + path))
            .timeout(PATIENCE)
            .method(method, HttpRequest.BodyPublishers.ofString(body))
            .build();
    return HTTP.send(request, HttpResponse.BodyHandlers.ofString());
  }

  /** A plain read, past the client under test. Null if there is no such key. */
  static String read(String table, String key) throws IOException, InterruptedException {
    HttpResponse<String> answer = send(0, "GET", "/v1/tables/" + table + "/keys/" + key, "");
    if (answer.statusCode() == 404) {
      return null;
    }
    assertEquals(200, answer.statusCode(), answer.body());
    return answer.body().strip();
  }

  static int lockWaiters() throws IOException, InterruptedException {
    int waiters = 0;
    for (int replica = 0; replica < REPLICAS; replica++) {
      waiters += status(replica).get("lock_waiters").getAsInt();
    }
    return waiters;
  }

  /** Sends SIGKILL to the primary. `xashard dev` starts it again a second later. */
  static void killPrimary() throws Exception {
    for (int replica = 0; replica < REPLICAS; replica++) {
      if ("primary".equals(status(replica).get("role").getAsString())) {
        String pid = Files.readString(FOLDER.resolve("dev/east-" + replica + "/pid")).strip();
        ProcessHandle primary = ProcessHandle.of(Long.parseLong(pid)).orElseThrow();
        assertTrue(primary.destroyForcibly());
        primary.onExit().get(PATIENCE.toSeconds(), TimeUnit.SECONDS);
        return;
      }
    }
    throw new AssertionError("the shard has no primary to kill");
  }

  static void awaitAllReady() throws Exception {
    for (int index = 0; index < REPLICAS; index++) {
      int replica = index;
      await("replica " + replica, () -> isServing(replica));
    }
  }

  static void await(String what, Callable<Boolean> condition) throws Exception {
    long deadline = System.nanoTime() + PATIENCE.toNanos();
    while (!condition.call()) {
      assertTrue(System.nanoTime() - deadline < 0, "gave up waiting for " + what);
      Thread.sleep(100);
    }
  }

  private static boolean isServing(int replica) throws InterruptedException {
    try {
      return send(replica, "GET", "/v1/xa", "").statusCode() == 200
          && status(replica).get("ready").getAsBoolean();
    } catch (IOException down) {
      return false;
    }
  }

  private static JsonObject status(int replica) throws IOException, InterruptedException {
    return JsonParser.parseString(send(replica, "GET", "/v1/status", "").body()).getAsJsonObject();
  }

  private static String setting(String name) {
    return Objects.requireNonNull(System.getenv(name), name + " is not set: run e2e/java");
  }
}
