proportional_odds <- function(...) {
  mixed_model(
    y ~ dcumulative(plogis(t1 - u), plogis(t2 - u), plogis(t3 - u), plogis(t4 - u)),
    c(t1 = -2, t2 = -1, t3 = 1, t4 = 2, u = 0),
    random = "u",
    fixed = c(u = 0),
    ...
  )
}

test_that("a proportional-odds model gives clmm's fit at 25 nodes", {
  skip_if_not_installed("ordinal")
  wine <- transform(ordinal::wine, id = judge, y = rating)
  fit <- fit_seeded(proportional_odds(covariates = list(u = ~ temp + contact)), wine)
  peer <- ordinal::clmm(y ~ temp + contact + (1 | id), data = wine, nAGQ = 25)
  errors <- sqrt(diag(vcov(peer)))[1:6]
  expect_at_maximum(fit, (coef(fit)[1:6] - coef(peer)) / errors, c(logLik(peer)))
  # clmm's Hessian is by differences.
  expect_within(se(fit)[1:6], errors, 2e-3)
  chances <- predict(fit, type = "probability")
  expect_equal(unname(rowSums(chances)), rep(1, 72))
  expect_equal(c(chances %*% 1:5), unname(fitted(fit)))
  expect_s3_class(ggplot2::ggplot_build(plot(fit, "vpc", along = "bottle")), "ggplot_built")
})

test_that("free probabilities are the proportions, with the multinomial's errors", {
  model <- mixed_model(y ~ dcategorical(p, q, 1 - p - q), c(p = 0.45, q = 0.45), random = NULL)
  fit <- fit_seeded(model, data.frame(id = 1:32, y = factor(mtcars$gear)))
  shares <- c(15, 12) / 32
  expect_within(coef(fit), shares, 1e-6)
  expect_within(se(fit, "score"), sqrt(shares * (1 - shares) / 32), 1e-6)
  expected <- expected_fim(
    model,
    data.frame(x = 1),
    coef(fit),
    32,
    control = saem_control(seed = 1)
  )
  expect_lt(max(abs(expected$FIM - fim(fit)) / expected$FIM_error), 4)
  expect_same_information(expected$FIM, fim(fit), 0.05)
})

test_that("a simulated chain follows its own previous response", {
  model <- mixed_model(
    y ~ {
      up <- ifelse(last == 1, rise, 1 - fall)
      dcategorical(1 - up, up, previous = last)
    },
    c(rise = 0.5, fall = 0.5),
    "logit",
    NULL
  )
  design <- data.frame(id = rep(1:200, each = 20), last = 1)
  truth <- c(rise = 0.1, fall = 0.3)
  study <- simulate(model, 1, 1, design, "id", truth, format = "data")
  expect_equal(study$last, ave(study$y, study$id, FUN = function(y) c(1, y[-20])))
  fit <- fit_seeded(model, study)
  expect_within(coef(fit), tapply(study$y != study$last, study$last, mean), 1e-6)
  expect_lt(max(abs(coef(fit) - truth) / se(fit)), 4)
})

test_that("levels that never occur, and invalid starts, are named", {
  rows <- data.frame(id = rep(1:10, each = 4), y = c(1, 2, 4, 5))
  fit <- with_warnings(fit_seeded(proportional_odds(), rows))
  expect_match(conditionMessage(warned(fit)$empty_level), "never \"3\"")
  rows$y[[1]] <- 3
  expect_refusal(fit_seeded(proportional_odds(), rows, start = c(t1 = 0)), "not_finite", "order")
  rows$y[[2]] <- 6
  expect_error(fit_seeded(proportional_odds(), rows), "row 2", class = "latentfim_error")
})

test_that("thresholds meet around empty categories, and the rest is clmm's fit without them", {
  skip_if_not_installed("ordinal")
  for (codes in list(c(1, 2, 2, 4, 5), c(1, 1, 4, 4, 5), c(1, 1, 3, 3, 5))) {
    wine <- transform(ordinal::wine, id = judge, y = codes[rating])
    fit <- with_warnings(fit_seeded(proportional_odds(covariates = list(u = ~temp)), wine))
    expect_named(warned(fit), c("empty_level", "boundary"))
    expect_identical(warned(fit)$boundary$terms, paste0("t", setdiff(1:4, codes)))
    peer <- ordinal::clmm(factor(y) ~ temp + (1 | id), data = wine, nAGQ = 25)
    kept <- c(paste0("t", setdiff(codes, 5)), "u.tempwarm")
    errors <- sqrt(diag(vcov(peer)))[seq_along(kept)]
    expect_at_maximum(fit, (coef(fit)[kept] - coef(peer)) / errors, c(logLik(peer)))
    expect_within(suppressWarnings(se(fit))[kept], errors, 2e-3)
  }
})

test_that("an empty category has no chance, wherever it stands and on any scale", {
  shares <- c(15, 12, 5) / 32
  for (empty in 2:4) {
    for (scale in c("identity", "logit")) {
      start <- c(p = 0.2, q = 0.2, r = 0.2)
      model <- mixed_model(y ~ dcategorical(p, q, r, 1 - p - q - r), start, scale, NULL)
      rows <- data.frame(id = 1:32, y = setdiff(1:4, empty)[mtcars$gear - 2])
      fit <- suppressWarnings(fit_seeded(model, rows))
      expect_lt(max(abs(coef(fit) - append(shares, 0, empty - 1)[1:3])), 1e-4)
      expect_within(suppressWarnings(se(fit))[["p"]], sqrt(15 * 17 / 32^3), 1e-3)
    }
  }
})
