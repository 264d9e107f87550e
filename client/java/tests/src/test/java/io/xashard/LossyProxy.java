package io.xashard;

import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.util.concurrent.atomic.AtomicInteger;

/** Passes requests on to the real shard, and loses requests or an answer of one verb. */
final class LossyProxy implements AutoCloseable {
  private final HttpServer server;
  private final String verb;
  private final int lostRequests;
  private final Bystander.Step onLoss;
  private final AtomicInteger sent = new AtomicInteger();

  /** Loses the first answer. */
  LossyProxy(String verb) throws IOException {
    this(verb, 0, Bystander.NOTHING);
  }

  private LossyProxy(String verb, int lostRequests, Bystander.Step onLoss) throws IOException {
    this.verb = verb;
    this.lostRequests = lostRequests;
    this.onLoss = onLoss;
    server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
    server.createContext("/", this::pass);
    server.start();
  }

  static LossyProxy losingRequests(String verb, int count, Bystander.Step onLoss)
      throws IOException {
    return new LossyProxy(verb, count, onLoss);
  }

  Shard.Builder shard() {
    String url = "http://localhost:" + server.getAddress().getPort();
    return Shard.at(url).answerWait(Servers.PATIENCE);
  }

  XashardResource resource() {
    return shard().build().resource();
  }

  /** How often the verb was sent. */
  int sent() {
    return sent.get();
  }

  @Override
  public void close() {
    server.stop(0);
  }

  private void pass(HttpExchange exchange) throws IOException {
    try (exchange) {
      String path = exchange.getRequestURI().getRawPath();
      String body = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8);
      int copy = path.endsWith("/" + verb) ? sent.incrementAndGet() : Integer.MAX_VALUE;
      if (copy <= lostRequests) {
        onLoss.run();
        return;
      }
      HttpResponse<String> answer = Servers.send(0, exchange.getRequestMethod(), path, body);
      if (copy == 1) {
        return;
      }
      byte[] bytes = answer.body().getBytes(StandardCharsets.UTF_8);
      exchange.sendResponseHeaders(answer.statusCode(), bytes.length);
      exchange.getResponseBody().write(bytes);
    } catch (Exception cause) {
      throw new IOException(cause);
    }
  }
}
