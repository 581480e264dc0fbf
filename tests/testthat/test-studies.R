one_way <- mixed_model(y ~ beta, c(beta = 3))
truth <- c(beta = 3, omega2.beta = 2, sigma2 = 5)
design <- function(n) data.frame(id = rep(seq_len(n), each = 12))
seeded <- saem_control(seed = 1)

test_that("the paper's linear study is unbiased, with the deviation that theory gives", {
  study <- fim_study(
    one_way,
    design(20),
    "id",
    truth,
    replicates = 300,
    estimate = FALSE,
    control = seeded
  )
  table <- as.data.frame(study)
  varying <- table[table$rmsd > 1e-10, ]
  expect_lt(max(abs(varying$bias) / varying$bias.error), 4)
  # The score of beta is Gaussian, so its square has twice its squared mean for a variance.
  first <- table[table$row == "beta" & table$column == "beta", ]
  expect_lt(abs(first$rmsd[[1]] - 12 / 29 * sqrt(2 / 20)), 4 * first$rmsd.error[[1]])
  expect_lt(first$rmsd[[2]], 1e-10)
  expect_output(print(study), "300 ok")
  expect_no_error(ggplot2::ggplot_build(plot(study)))
  expect_refusal(plot(study, "coverage"), "argument", "estimate = FALSE")
})

test_that("the paper's PK and mixture studies cover as it reports", {
  model <- pk_model(random = c("ka", "Cl"))
  pk <- fim_study(model, pk_design(100), "id", pk_truth[-5], replicates = 60, control = seeded)
  mixture <- fim_study(
    mixture_model("gaussian", 2, c(sigma2.1 = 1, sigma2.2 = 1)),
    theta = c(mu1 = 0, mu2 = 3, alpha1 = 2 / 3),
    n = 750,
    replicates = 200,
    control = seeded
  )
  for (study in list(pk, mixture)) {
    expect_lt(
      max(abs(as.data.frame(study)$symmetric - 0.95)),
      4 * sqrt(0.95 * 0.05 / length(study$status))
    )
  }
  diagonal <- subset(mixture$information, estimator == "score" & row == column)
  expect_lt(
    max(abs(750 * diagonal$mean - c(392.859, 170.927, 2685.184)) / (750 * diagonal$mean.error)),
    4
  )
  expect_no_error(ggplot2::ggplot_build(plot(pk)))
})

test_that("replicates that fail or end on a boundary are counted", {
  study <- with_warnings(fim_study(
    one_way,
    design(5),
    "id",
    replace(truth, 2, 0.05),
    replicates = 30,
    control = seeded
  ))
  on_boundary <- sum(study$estimates[, "omega2.beta"] == 0)
  expect_gt(on_boundary, 5)
  expect_match(
    conditionMessage(warned(study)$failed_replicates),
    paste(on_boundary, "on the boundary")
  )
  expect_identical(subset(study$coverage, estimator == "observed")$n, c(30, 30 - on_boundary, 30))
  tiny <- with_warnings(fim_study(
    mixture_model("poisson", 2),
    theta = c(lambda1 = 0.1, lambda2 = 1, alpha1 = 0.7),
    n = 4,
    replicates = 30,
    control = seeded
  ))
  expect_output(print(tiny), "failed: constant_data")
})

test_that("the bootstrap agrees with the standard errors", {
  fit <- fit_seeded(one_way, simulated(one_way, design(100), truth))
  for (type in c("case", "parametric")) {
    bootstrap <- bootstrap_fit(fit, 200, type, control = seeded)
    table <- as.data.frame(bootstrap)
    wanted <- se(fit, c(case = "sandwich", parametric = "observed")[[type]])
    expect_lt(max(abs(table$std.error - wanted) / table$numerical.error), 4)
    expect_true(all(table$conf.low < coef(fit) & coef(fit) < table$conf.high))
    expect_equal(unname(confint(bootstrap)), cbind(table$conf.low, table$conf.high))
  }
  mixture <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  table <- bootstrap_fit(mixture, 200, control = seeded)$table
  expect_lt(max(abs(table$std.error - se(mixture, "sandwich")) / table$numerical.error), 4)
})

test_that("two worker processes give the same results as none", {
  skip_if_not_installed("future")
  fit <- fit_seeded(pk_model(), theoph)
  run <- function() {
    suppressWarnings(list(
      bootstrap_fit(fit, 12, control = seeded),
      withr::with_seed(1, fim_study(one_way, design(20), "id", truth, replicates = 12))
    ))
  }
  alone <- run()
  old <- future::plan(future::multisession, workers = 2)
  withr::defer(future::plan(old))
  expect_identical(run(), alone)

  # A model function that is called reports where it runs.
  folder <- withr::local_tempdir()
  reporting <- local(
    function(psi, id, xidep) {
      file.create(file.path(folder, Sys.getpid()))
      vapply(id, function(i) psi[i, 1], numeric(1))
    },
    list2env(list(folder = folder), parent = baseenv())
  )
  model <- mixed_model(reporting, c(beta = 20), predictors = "age", response = "y")
  bootstrap_fit(fit_seeded(model, orthodont, c(5, 5)), 4, control = saem_control(c(5, 5), seed = 1))
  expect_length(setdiff(list.files(folder), Sys.getpid()), 2)
})
