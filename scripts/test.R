# Runs the R tests on the installed package.
results <- as.data.frame(testthat::test_dir(
  "tests/testthat",
  package = "latentfim",
  load_package = "installed",
  reporter = "summary",
  stop_on_failure = FALSE
))
failed <- sum(results$failed > 0 | results$error | results$warning > 0)
skipped <- sum(results$skipped)
cat(sprintf(
  "%d passed, %d failed, %d skipped\n",
  nrow(results) - failed - skipped,
  failed,
  skipped
))
quit(status = as.integer(failed > 0))
