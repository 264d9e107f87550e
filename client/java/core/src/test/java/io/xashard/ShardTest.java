package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.UUID;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** What is refused before anything is sent. */
class ShardTest {
  private static final String URL = closedPort();

  @Test
  void aUrlIsAnOrigin() {
    for (String url : List.of("east:7400", "ftp://east", "http://", URL + "/v1", "http://a@east")) {
      Exception refusal = assertThrows(IllegalArgumentException.class, () -> Shard.at(url));
      assertTrue(refusal.getMessage().startsWith(url), refusal.getMessage());
    }
  }

  @Test
  void aCaFileHoldsACertificate(@TempDir Path folder) throws IOException {
    for (String content : List.of("", "a token, by mistake")) {
      Path file = Files.writeString(folder.resolve("ca.crt"), content);
      IOException refusal = assertThrows(IOException.class, () -> Shard.at(URL).ca(file));
      assertTrue(refusal.getMessage().contains("ca.crt holds no certificate"));
    }
  }

  @Test
  void aBadTokenIsNotQuoted() {
    XashardResource resource = Shard.at(URL).token("hunter2\nhunter3").build().resource();
    XAException refusal =
        assertThrows(XAException.class, () -> resource.recover(XAResource.TMSTARTRSCAN));
    assertTrue(refusal.getMessage().contains("give a single token"));
    assertFalse(refusal.getMessage().contains("hunter"));
  }

  @Test
  void aNameOrALockWaitThatNoShardTakesIsRefused() {
    Shard.Builder shard = Shard.at(URL);
    for (String name : List.of("", "far east", "east\r\nx: y")) {
      assertThrows(IllegalArgumentException.class, () -> shard.name(name));
    }
    assertThrows(IllegalArgumentException.class, () -> shard.lockWait(Duration.ofHours(25)));
  }

  @Test
  void opsNeedABranch() {
    XashardResource resource = Shard.at(URL).build().resource();
    XAException refusal = assertThrows(XAException.class, () -> resource.run(Op.get("t", "k")));
    assertEquals(XAException.XAER_PROTO, refusal.errorCode);
  }

  @Test
  void theSameUrlsAreTheSameResourceManager() {
    String other = URL.replace("http:", "https:");
    XashardResource resource = Shard.at(URL, other).build().resource();
    assertTrue(resource.isSameRM(Shard.at(other, URL).build().resource()));
    assertFalse(resource.isSameRM(Shard.at(other).build().resource()));
  }

  @Test
  void namedShardsWithDifferentTokensAreDifferentResourceManagers() {
    XashardResource resource = Shard.at(URL).name("east").token("a").build().resource();
    assertTrue(resource.isSameRM(Shard.at(URL).token("a\n").build().resource()));
    assertFalse(resource.isSameRM(Shard.at(URL).token("b").build().resource()));
  }

  @Test
  void unnamedShardsAtTheSameUrlsAreOneResourceManagerWhateverTheirTokens() {
    XashardResource resource = Shard.at(URL).token("a").build().resource();
    assertTrue(resource.isSameRM(Shard.at(URL).token("b").build().resource()));
  }

  @Test
  void aShardIsItselfWhileItsTokenRotates() {
    Shard shard = Shard.at(URL).name("east").token(() -> UUID.randomUUID().toString()).build();
    assertTrue(shard.resource().isSameRM(shard.resource()));
  }

  private static String closedPort() {
    try (ServerSocket socket = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
      return "http://localhost:" + socket.getLocalPort();
    } catch (IOException cause) {
      throw new UncheckedIOException(cause);
    }
  }
}
