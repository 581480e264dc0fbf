test_that("set.seed() governs a fit, and `seed` leaves R's stream alone", {
  fit <- function(seed) withr::with_seed(seed, fit_mixed(pk_model(), theoph, "id"))
  expect_identical(fit(1), fit(1))
  expect_false(identical(coef(fit(1)), coef(fit(2))))
  set.seed(3)
  before <- .Random.seed
  expect_identical(fit_seeded(pk_model(), theoph), fit_seeded(pk_model(), theoph))
  expect_identical(.Random.seed, before)
})

test_that("the number of threads changes nothing", {
  data <- pk_data(600)
  results <- lapply(c(1, 2), function(threads) {
    unclass(fit_seeded(pk_model(), data, threads = threads))
  })
  expect_identical(
    results[[1]][names(results[[1]]) != "control"],
    results[[2]][names(results[[2]]) != "control"]
  )
})

test_that("it works in a forked child after a threaded fit", {
  skip_on_os("windows")
  estimate <- function(...) coef(fit_seeded(pk_model(), theoph, threads = 2))
  expect_identical(parallel::mclapply(1:2, estimate, mc.cores = 2), rep(list(estimate()), 2))
})

test_that("a saved fit is whole in a new process", {
  skip_if_not_installed("callr")
  fit <- fit_seeded(line_model(covariates = list(a = ~sex)), orthodont)
  path <- withr::local_tempfile()
  saveRDS(fit, path)
  expect_identical(readRDS(path), fit)
  read <- function(path) {
    library(latentfim)
    fit <- readRDS(path)
    list(fim(fit), summary(fit), predict(fit), coef(update(fit)))
  }
  expect_equal(callr::r(read, list(path)), read(path), tolerance = 1e-6)
  fit$format_version <- 99L
  expect_refusal(fim(fit), "format")
})

test_that("an interrupt stops a fit, shows as one, and leaves R usable", {
  skip_if_not_installed("callr")
  skip_on_os("windows")
  skip_on_cran()
  child <- callr::r_bg(
    function(model, data) {
      control <- latentfim::saem_control(iterations = c(0, 1e6), chains = 1000, progress = TRUE)
      stopped <- tryCatch(
        latentfim::fit_mixed(model, data, "id", control = control),
        interrupt = function(i) "interrupted"
      )
      list(stopped, latentfim::fit_mixed(model, data, "id")$diagnosis$converged)
    },
    list(pk_model(), theoph),
    stderr = "|"
  )
  withr::defer(child$kill())
  # The progress bar shows that the fit is under way; it would run for an hour.
  shown <- ""
  while (child$is_alive() && !grepl("%", shown, fixed = TRUE)) {
    child$poll_io(1000)
    shown <- paste0(shown, child$read_error())
  }
  expect_match(shown, "SAEM")
  child$interrupt()
  child$wait(60000)
  expect_identical(child$get_result(), list("interrupted", TRUE))
})

test_that("every setting is validated", {
  bad <- list(
    iterations = list(5, c(-1, 5), c(0, 0), c(1.5, 2), c(NA, 1), "a"),
    step = list(0.5, function(k) 2, function(k) NA, function(k) c(1, 1), function(k) stop("no")),
    chains = list(0, 1.5, 1e9, NA),
    refine = list(NA, "yes"),
    seed = list("a", 1.5, c(1, 2)),
    threads = list(0, -1, 1e6),
    progress = list(NULL, 1),
    precision = list(0, 1, "a", NA, c(0.01, 0.02)),
    time_limit = list(0, -1, "a", NA, 1:2)
  )
  for (name in names(bad)) {
    for (value in bad[[name]]) {
      expect_refusal(do.call(saem_control, setNames(list(value), name)), "argument", name)
    }
  }
  expect_refusal(saem_control(iterations = c(1e9, 1)), "limit", "iterations")
  expect_refusal(fit_mixed(pk_model(), theoph, "id", control = list()), "argument", "saem_control")
  expect_refusal(fim(fit_seeded(line_model(), orthodont), kind = "observed"), "argument", "kind")
})

test_that("a damaged model gives an error, not a crash", {
  model <- pk_model()
  model$statements$terms$operands[[3]] <- c(1L, 400L)
  expect_error(fit_seeded(model, theoph), class = "latentfim_error")
})
