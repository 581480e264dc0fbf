# Two compartments and five random effects, so that the integrals are sampled. Weight acts strongly
# on clearance and weakly on the outer volume, and `odd` on nothing.
two <- function(...) {
  mixed_model(
    y ~ pk_conc(V = V, Cl = Cl, ka = ka, Q = Q, V2 = V2),
    c(ka = 1, V = 20, Cl = 3, Q = 5, V2 = 40),
    "log",
    error = "proportional",
    ...
  )
}
study <- local({
  design <- repeated(dosed(c(0.25, 0.5, 1, 2, 4, 6, 9, 12, 24, 36, 48)), 50)
  design <- transform(design, wt = qnorm(ppoints(50))[id], odd = id %% 2)
  model <- two(covariates = list(Cl = ~wt, V2 = ~wt))
  variances <- setNames(rep(0.1, 5), paste0("omega2.", names(model$start)))
  simulated(model, design, c(model$start, Cl.wt = 0.3, V2.wt = 0.1, variances, sigma2.prop = 0.02))
})
plain <- fit_seeded(two(), study)
updated <- function(fit, covariates, seed = 2, ...) {
  update(fit, add_covariates = covariates, control = saem_control(seed = seed, ...))
}
# The evaluations until the maximum is located. An update spares none of the later ones.
search_work <- function(fit) {
  steps <- optimisation_log(fit)
  max(steps$evaluations[steps$stage == "search"])
}

test_that("an added covariate gives the fresh fit, and a slight one after a shorter search", {
  for (covariates in list(list(Cl = ~odd), list(Cl = ~wt), list(V2 = ~wt, ka = ~odd))) {
    fit <- expect_silent(updated(plain, covariates))
    expect_same_maximum(fit, fit_seeded(two(covariates = covariates), study, precision = 0.002))
    expect_lt(fit$diagnosis$standard_error_error, 0.004)
  }
  expect_lt(search_work(updated(plain, list(Cl = ~odd))), search_work(plain) / 3)
})

test_that("a fit that loses a slight covariate goes on from near the new maximum", {
  # Far from zero, the covariate moves the intercept by many standard errors.
  shifted <- transform(study, odd = odd + 50)
  full <- fit_seeded(two(covariates = list(Cl = ~odd, V = ~wt)), shifted)
  fit <- update(full, covariates = list(V = ~wt))
  fresh <- fit_seeded(two(covariates = list(V = ~wt)), shifted, precision = 0.002)
  expect_same_maximum(fit, fresh)
  expect_lt(search_work(fit), search_work(fresh) / 3)
})

test_that("the error that an update reports is the one that seeds show", {
  tables <- lapply(1:12, function(seed) {
    fit <- updated(fit_seeded(two(), study, seed = seed), list(Cl = ~odd), seed)
    std_errors(updated(fit, list(V = ~odd), seed), "observed")
  })
  fine <- fit_seeded(two(covariates = list(Cl = ~odd, V = ~odd)), study, precision = 5e-4)
  errors <- sapply(tables, `[[`, "std.error") - se(fine)[tables[[1]]$term]
  reported <- rowMeans(sapply(tables, `[[`, "numerical.error")^2)
  expect_lt(abs(mean(log(rowMeans(errors^2) / reported))) / 2, log(1.5))
})

test_that("a linear model's update is exact, whatever form its effects have taken", {
  mean <- quote(a + b * TIME + c2 * TIME^2 + c3 * TIME^3 + c4 * TIME^4)
  start <- c(a = 1, b = 1, c2 = 1, c3 = 1, c4 = 1)
  variances <- setNames(c(1, 1, 1, 1, 0.02), paste0("omega2.", names(start)))
  design <- transform(repeated(data.frame(TIME = seq(0, 1, length.out = 12)), 40), z = cos(id))
  exact <- mixed_model(eval(bquote(y ~ .(mean))), start, fixed = c(sigma2 = 1e-4))
  data <- simulated(exact, design, c(start, variances))
  model <- mixed_model(eval(bquote(y ~ dnorm(.(mean), 0.01))), start)
  suppressWarnings({
    sampled <- fit_seeded(model, data, precision = 0.001)
    fit <- updated(sampled, list(a = ~z))
    wanted <- fit_seeded(update(exact, covariates = list(a = ~z)), data)
  })
  expect_same_maximum(fit, wanted, setdiff(names(coef(wanted)), wanted$flags$boundary))
  # The covariate may also act on a weak effect whose mean is fixed.
  suppressWarnings({
    sampled <- fit_seeded(update(model, fixed = c(c4 = 1)), data, precision = 0.001)
    fit <- updated(sampled, list(c4 = ~z))
    exact <- update(exact, covariates = list(c4 = ~z), fixed = c(c4 = 1, sigma2 = 1e-4))
    wanted <- fit_seeded(exact, data)
  })
  expect_same_maximum(fit, wanted, setdiff(names(coef(wanted)), wanted$flags$boundary))
})

test_that("a finer precision is reached", {
  coarse <- fit_seeded(two(), study, precision = 0.02)
  for (covariates in list(list(Cl = ~odd), list(V2 = ~wt))) {
    fit <- updated(coarse, covariates, precision = 0.003)
    expect_lt(fit$diagnosis$standard_error_error, 0.003)
    expect_same_maximum(fit, updated(plain, covariates))
  }
})

test_that("an update to other random effects gives the fresh fit", {
  for (random in list(list("ka", c("V", "Cl"), "Q", "V2"), c("V2", "Q", "Cl", "V", "ka"))) {
    expect_same_maximum(
      update(plain, random = random, control = saem_control(seed = 2)),
      fit_seeded(two(random = random), study)
    )
  }
})

test_that("an update is the same after saving, and on any number of threads", {
  file <- withr::local_tempfile()
  saveRDS(plain, file)
  expect_identical(
    updated(readRDS(file), list(Cl = ~wt), threads = 1)$information,
    updated(plain, list(Cl = ~wt), threads = 2)$information
  )
})
