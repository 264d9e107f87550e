package io.xashard;

class NarayanaStarterIT extends StarterCases {
  NarayanaStarterIT() {
    super(Manager.NARAYANA);
  }
}
