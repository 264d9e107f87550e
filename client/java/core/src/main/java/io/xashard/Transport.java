package io.xashard;

import com.google.gson.JsonObject;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.net.ConnectException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpConnectTimeoutException;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.time.Duration;
import java.util.function.Supplier;
import javax.net.ssl.SSLHandshakeException;

/** Sends one request to one replica. Whatever goes wrong on the way becomes an answer. */
record Transport(HttpClient http, Supplier<String> token, Duration answerWait) {

  /**
   * Sends a GET if the body is null.
   *
   * @param shard the name that the replica's shard must have, or empty for any
   */
  Answer exchange(URI url, String shard, JsonObject body, Duration lockWait)
      throws InterruptedException {
    String secret;
    try {
      secret = token.get().strip();
    } catch (UncheckedIOException cause) {
      return Answer.unauthorized("the token cannot be read (" + cause.getCause() + "): mend that");
    }
    // The JDK's own complaint would quote the token.
    if (!secret.matches("\\p{Graph}*")) {
      return Answer.unauthorized("the token is not one word of ASCII: give a single token");
    }
    HttpRequest.Builder request = HttpRequest.newBuilder(url).timeout(answerWait.plus(lockWait));
    if (!secret.isEmpty()) {
      request.header("Authorization", "Bearer " + secret);
    }
    if (!shard.isEmpty()) {
      request.header("xashard-shard", shard);
    }
    if (body != null) {
      request.header("Content-Type", "application/json");
      request.POST(HttpRequest.BodyPublishers.ofString(body.toString()));
    }
    return send(request.build());
  }

  /** False if either cannot be read. */
  boolean hasTokenOf(Transport other) {
    try {
      return token.get().strip().equals(other.token.get().strip());
    } catch (UncheckedIOException unreadable) {
      return false;
    }
  }

  private Answer send(HttpRequest request) throws InterruptedException {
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
