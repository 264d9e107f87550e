package io.xashard;

import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;
import java.util.concurrent.atomic.AtomicInteger;

/** Passes requests on to the real shard, and loses the first answer to one verb. */
final class LossyProxy implements AutoCloseable {
  private final HttpServer server;
  private final String verb;
  private final AtomicInteger sent = new AtomicInteger();

  LossyProxy(String verb) throws IOException {
    this.verb = verb;
    server = HttpServer.create(new InetSocketAddress(InetAddress.getLoopbackAddress(), 0), 0);
    server.createContext("/", this::pass);
    server.start();
  }

  XashardResource resource() {
    String url = "http://localhost:" + server.getAddress().getPort();
    return Shard.at(url).answerWait(Servers.PATIENCE).build().resource();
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
      HttpResponse<String> answer = Servers.send(0, exchange.getRequestMethod(), path, body);
      if (path.endsWith("/" + verb) && sent.incrementAndGet() == 1) {
        return;
      }
      byte[] bytes = answer.body().getBytes(StandardCharsets.UTF_8);
      exchange.sendResponseHeaders(answer.statusCode(), bytes.length);
      exchange.getResponseBody().write(bytes);
    } catch (InterruptedException interrupted) {
      Thread.currentThread().interrupt();
    }
  }
}
