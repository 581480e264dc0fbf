test_that("a message's template is filled in, and a computed string stays text", {
  name <- "{stop('evaluated')}"
  expect_refusal(abort("data", "No {ticked(name)} in a `{ }` block."), "data", "`[{]stop")
  expect_identical(fill_in("{1 + 1} and ", name, NULL, "{NULL}."), paste0("2 and ", name, "."))
  expect_identical(fill_in("a{1:2} ", quote(stop)), c("a1 stop", "a2 stop"))
  expect_refusal(fit_mixed(line_model(), orthodont, name), "missing_column", "[{]stop")
  expect_refusal(
    do.call(mixed_model, list(y ~ a, c(a = 1), random = name)),
    "unknown_name",
    "[{]stop"
  )
})
