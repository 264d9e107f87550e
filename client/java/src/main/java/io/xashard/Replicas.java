package io.xashard;

import com.google.gson.JsonObject;
import java.io.IOException;
import java.net.ConnectException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpConnectTimeoutException;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.List;
import java.util.Set;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Supplier;
import javax.net.ssl.SSLHandshakeException;
import javax.transaction.xa.XAException;

/** Sends a request to one replica of a shard, and to the next while they are unavailable. */
final class Replicas {
  private static final long PAUSE_MS = 50;

  private final List<URI> urls;
  private final HttpClient http;
  private final Supplier<String> token;
  private final Duration answerWait;
  private final Duration retryFor;
  private final AtomicInteger preferred = new AtomicInteger();

  Replicas(
      List<URI> urls,
      HttpClient http,
      Supplier<String> token,
      Duration answerWait,
      Duration retryFor) {
    this.urls = urls;
    this.http = http;
    this.token = token;
    this.answerWait = answerWait;
    this.retryFor = retryFor;
  }

  boolean sameAs(Replicas other) {
    return Set.copyOf(urls).equals(Set.copyOf(other.urls));
  }

  Answer get(String path) throws XashardException {
    return send(request(Duration.ZERO).GET(), path, true);
  }

  /** For a request that must not take effect twice: an unknown outcome is returned at once. */
  Answer postOnce(String path, JsonObject body, Duration lockWait) throws XashardException {
    return send(post(body, lockWait), path, false);
  }

  /** For a request that may be repeated: it is resent after an unknown outcome too. */
  Answer postUntilAnswered(String path, JsonObject body) throws XashardException {
    return send(post(body, Duration.ZERO), path, true);
  }

  private HttpRequest.Builder post(JsonObject body, Duration lockWait) throws XashardException {
    String text = body.toString();
    // The encoder would write a question mark, and so name another key.
    if (!StandardCharsets.UTF_8.newEncoder().canEncode(text)) {
      throw new XashardException(
          XAException.XAER_INVAL, "a key or value holds half a surrogate pair: send whole text");
    }
    return request(lockWait)
        .header("Content-Type", "application/json")
        .POST(HttpRequest.BodyPublishers.ofString(text));
  }

  private HttpRequest.Builder request(Duration lockWait) throws XashardException {
    HttpRequest.Builder request = HttpRequest.newBuilder().timeout(answerWait.plus(lockWait));
    String secret = token.get().strip();
    // The JDK's own complaint would quote the token.
    if (!secret.matches("\\p{Graph}*")) {
      throw new XashardException(
          XAException.XAER_RMFAIL, "the token is not one word of ASCII: give a single token");
    }
    return secret.isEmpty() ? request : request.header("Authorization", "Bearer " + secret);
  }

  private Answer send(HttpRequest.Builder request, String path, boolean repeatable) {
    long deadline = System.nanoTime() + retryFor.toNanos();
    boolean resent = false;
    try {
      while (true) {
        int index = preferred.get();
        Answer answer = exchange(request.uri(urls.get(index).resolve(path)).build());
        if (!answer.isUnavailable()) {
          return new Answer(answer.body(), resent);
        }
        preferred.compareAndSet(index, (index + 1) % urls.size());
        resent |= answer.isUnknown();
        if (resent && !repeatable || System.nanoTime() - deadline >= 0) {
          return Answer.unavailable(answer.text("message"), !resent);
        }
        Thread.sleep(PAUSE_MS);
      }
    } catch (InterruptedException interrupted) {
      Thread.currentThread().interrupt();
      return Answer.unavailable("the thread was interrupted, and the outcome is unknown", false);
    }
  }

  private Answer exchange(HttpRequest request) throws InterruptedException {
    String replica = request.uri().getAuthority();
    try {
      HttpResponse<String> response = http.send(request, HttpResponse.BodyHandlers.ofString());
      return Answer.parse(response.statusCode(), response.body());
    } catch (ConnectException | HttpConnectTimeoutException cause) {
      return Answer.unavailable("cannot connect to " + replica + ": check that it runs", true);
    } catch (SSLHandshakeException cause) {
      return Answer.unavailable(
          "TLS with " + replica + " failed (" + cause.getMessage() + "): check the CA", true);
    } catch (IOException cause) {
      return Answer.unavailable(
          "no answer from " + replica + " (" + cause + "): the outcome is unknown", false);
    }
  }
}
