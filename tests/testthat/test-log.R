test_that("the log follows a fit from its start to its verdict", {
  fit <- fit_seeded(pk_model(), theoph)
  log <- optimisation_log(fit)
  expect_named(log, c("stage", "action", "reason", "logLik", "evaluations", "seconds"))
  expect_identical(
    unique(log$stage),
    c("start", "pilot runs", "SAEM", "search", "refinement", "checks")
  )
  expect_true(all(nzchar(log$reason)))
  expect_false(is.unsorted(log$evaluations) || is.unsorted(log$seconds))
  last <- log[nrow(log), ]
  expect_identical(last$action, "converged")
  expect_identical(last$logLik, c(logLik(fit)))
  expect_identical(last$evaluations, fit$diagnosis$evaluations)
})

test_that("the decisions do not depend on the number of threads", {
  logs <- lapply(1:2, function(threads) {
    optimisation_log(fit_seeded(pk_model(), theoph, threads = threads))[1:5]
  })
  expect_identical(logs[[1]], logs[[2]])
})

test_that("a fit that was saved keeps its log, but for the timings", {
  fit <- fit_seeded(line_model(), orthodont)
  log <- optimisation_log(fit)
  expect_false(anyNA(log$seconds))
  cache$timings <- NULL
  expect_identical(optimisation_log(fit), transform(log, seconds = NA_real_))
})

test_that("a decision names its parameter as the user does, in any language", {
  line <- written(
    {
      e <- 1
      a <- 17
      late <- c(-1, 0, 0.1)
      eta ~ 1
    },
    {
      y <- a + eta + late * (AGE > 11)
      y ~ add(e)
    }
  )
  fits <- suppressWarnings(list(
    late = fit_written(line, with(orthodont, data.frame(ID = id, AGE = age, DV = y))),
    omega2.a = fit_seeded(line_model(upper = c(omega2.a = 2)), orthodont)
  ))
  for (term in names(fits)) {
    held <- subset(optimisation_log(fits[[term]]), action == "hold")
    expect_identical(unique(held$reason), paste0("`", term, "` would pass its upper bound"))
  }
})

test_that("classes and mixtures have logs, and an old fit says that it has none", {
  mixture <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  expect_identical(unique(optimisation_log(mixture)$stage), "search")
  classes <- line_model(classes = latent_classes(2, "sigma2"))
  log <- optimisation_log(suppressWarnings(fit_seeded(classes, orthodont)))
  expect_true("search for classes" %in% log$stage)
  old <- readRDS(test_path("fixtures", "format-2.rds"))$fits[[1]]
  expect_message(none <- optimisation_log(old), class = "latentfim_message")
  expect_identical(none, log[0, ])
})
