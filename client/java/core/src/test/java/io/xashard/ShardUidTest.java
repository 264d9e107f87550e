package io.xashard;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.concurrent.Semaphore;
import java.util.concurrent.atomic.AtomicInteger;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;

@Timeout(value = 60, threadMode = Timeout.ThreadMode.SEPARATE_THREAD)
class ShardUidTest {
  private final AtomicInteger questions = new AtomicInteger();
  private final Semaphore answers = new Semaphore(0);
  private final ShardUid known = new ShardUid(questions::incrementAndGet);
  private final ShardUid silent = new ShardUid(this::failOnceThenAnswer);

  @BeforeEach
  void learn() {
    known.set("u1");
  }

  @Test
  void aSilentShardIsWaitedForOnceAndHasOneQuestionOpen() {
    for (int comparison = 0; comparison < 1000; comparison++) {
      assertFalse(known.sameAs(silent));
    }
    assertEquals(1, questions.get());
  }

  @Test
  void aShardThatFailedIsAskedAgain() throws InterruptedException {
    answers.release(2);
    while (!known.sameAs(silent)) {
      Thread.sleep(10);
    }
    assertEquals(2, questions.get());
    assertTrue(silent.sameAs(known));
  }

  private void failOnceThenAnswer() {
    int question = questions.incrementAndGet();
    answers.acquireUninterruptibly();
    if (question > 1) {
      silent.set("u1");
    }
  }
}
