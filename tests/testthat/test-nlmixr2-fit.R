theoph_scales <- alist(
  tka = log(ka),
  tv = log(V),
  tcl = log(Cl),
  omega2.eta.ka = omega2.ka,
  omega2.eta.v = omega2.V,
  omega2.eta.cl = omega2.Cl,
  add.sd = sqrt(sigma2)
)
theoph_fit <- fit_written(theoph_written, theoph_records)
growth <- with(orthodont, data.frame(ID = id, AGE = age, FEMALE = +(sex == "Female"), DV = y))

test_that("a model is fitted as its native twin is, under its own names and scales", {
  native <- fit_seeded(pk_model(), theoph)
  expect_same_but_for_scale(theoph_fit, native, theoph_scales)
  as_equations <- theoph_written
  body(as_equations)[[3]][[2]][[5]] <- quote(d / dt(depot) <- -ka * depot)
  as_equations <- extended(
    as_equations,
    after = alist(d / dt(centr) <- ka * depot - cl / v * centr, cp <- centr / v, cp ~ add(add.sd))
  )
  lower_case <- setNames(theoph_records, tolower(names(theoph_records)))
  expect_same_but_for_scale(fit_written(as_equations, lower_case), native, theoph_scales)
  expect_equal(crossprod(score_matrix(theoph_fit)), fim(theoph_fit))
  expect_lt(theoph_fit$diagnosis$evaluations, 1.5 * native$diagnosis$evaluations)
})

test_that("covariates are recognised as summands, powers and factors", {
  model <- pk_model(covariates = list(Cl = ~ log(wt / 70)), random = list("ka", c("V", "Cl")))
  data <- transform(pk_data(60), wt = 50 + id %% 7 * 8)
  records <- rbind(
    with(data[!duplicated(data$id), ], data.frame(ID = id, TIME = 0, AMT = dose, DV = NA, WT = wt)),
    with(data, data.frame(ID = id, TIME = time, AMT = 0, DV = conc, WT = wt))
  )
  records <- records[order(records$ID), ]
  native <- fit_seeded(model, data)
  base <- written(
    {
      tka <- 0
      tv <- 3
      tcl <- 1
      b <- 0.5
      eta.ka ~ 0.5
      eta.v + eta.cl ~ c(0.1, 0.01, 0.2)
      add.sd <- 1 # nolint: object_name_linter.
    },
    {
      ka <- exp(tka + eta.ka)
      v <- exp(tv + eta.v)
      linCmt() ~ add(add.sd)
    }
  )
  effect <- as.name(grep("^Cl[.]", names(coef(native)), value = TRUE))
  scales <- c(theoph_scales, b = effect, cov.eta.v.eta.cl = quote(cov.V.Cl))
  forms <- alist(
    cl <- exp(tcl + eta.cl + b * log(WT / 70)),
    cl <- exp(tcl + eta.cl) * (WT / 70)^b,
    cl <- tcl * (WT / 70)^b * exp(eta.cl)
  )
  for (k in seq_along(forms)) {
    fit <- fit_written(extended(base, before = forms[k]), records)
    scales$tcl <- if (k == 3) quote(Cl) else quote(log(Cl))
    expect_same_but_for_scale(fit, native, scales)
    expect_lt(fit$diagnosis$evaluations, 2 * native$diagnosis$evaluations)
  }
})

test_that("a random effect may be shared by two parameters", {
  shared <- written(
    {
      ta <- 17
      tb <- -0.5
      share <- 0.01
      eta ~ 1
      e <- 1
    },
    {
      y <- ta + eta + exp(tb + share * eta) * AGE
      y ~ add(e)
    }
  )
  density <- function(row, theta, eta) {
    mean <- theta[["ta"]] + eta + exp(theta[["tb"]] + theta[["share"]] * eta) * row$age
    dnorm(row$y, mean, theta[["e"]], log = TRUE)
  }
  likelihood <- grid_likelihood(orthodont, density, function(theta) theta[["omega2.eta"]])
  expect_reference(fit_written(shared, growth), likelihood)
})

test_that("occasions are nested groups", {
  skip_if_not_installed("lme4")
  pastes <- with(lme4::Pastes, data.frame(ID = batch, OCC = cask, DV = strength))
  nested <- written(
    {
      mu <- 50
      eta ~ 1
      iov ~ 1 | occ
      e <- 1
    },
    {
      y <- mu + eta + iov
      y ~ add(e)
    }
  )
  fit <- fit_written(nested, pastes)
  theirs <- lme4::lmer(DV ~ (1 | ID / OCC), pastes, REML = FALSE)
  expect_equal(c(logLik(fit)), c(logLik(theirs)), tolerance = 1e-7)
  expect_equal(coef(fit)[["e"]], sigma(theirs), tolerance = 1e-4)
})

test_that("an estimate is held on a bound that it would pass, and profiles keep within bounds", {
  line <- written(
    {
      a <- 17
      eta ~ 1
      e <- 1
    },
    {
      y <- a + eta + b * AGE
      y ~ add(e)
    }
  )
  fit <- with_warnings(fit_written(extended(line, quote(b <- c(0, 0.3, 0.5))), growth))
  expect_named(warned(fit), "boundary")
  held <- fit_written(extended(line, quote(b <- fix(0.5))), growth)
  expect_identical(coef(fit)[["b"]], 0.5)
  expect_identical(se(fit)[["b"]], NA_real_)
  expect_same_maximum(fit, held)
  profiled <- function(fit, term) confint(fit, term, method = "profile")
  expect_equal(profiled(fit, "e"), profiled(held, "e"), tolerance = 1e-4)
  expect_identical(profiled(fit, "b")[[2]], 0.5)

  free <- profiled(fit_written(extended(line, quote(b <- 0.3)), growth), "b")
  inside <- fit_written(extended(line, quote(b <- c(0, 0.3, 0.7))), growth)
  expect_equal(c(profiled(inside, "b")), c(free[[1]], 0.7), tolerance = 1e-4)
})

test_that("a maximum a hair's breadth from a correlation of one counts as converged", {
  infants <- setNames(nlme::Phenobarb, c("ID", "WT", "Apgar", "ApgarInd", "TIME", "AMT", "DV"))
  correlated <- written(
    {
      tcl <- log(0.008)
      tv <- log(0.6)
      eta.cl + eta.v ~ c(1, 0.01, 1)
      e <- 0.1
    },
    {
      cl <- exp(tcl + eta.cl)
      v <- exp(tv + eta.v)
      linCmt() ~ add(e)
    }
  )
  for (seed in 1:3) {
    fit <- with_warnings(suppressMessages(fit_written(correlated, infants, seed = seed)))
    expect_true(fit$diagnosis$converged)
  }
})

test_that("the summary and the individual parameters are in the model's terms", {
  shown <- capture.output(summary(theoph_fit))
  volume <- grep("Volume (L)", shown, fixed = TRUE, value = TRUE)
  numbers <- as.numeric(regmatches(volume, gregexpr("[0-9]+[.][0-9]+", volume))[[1]])
  limits <- confint(theoph_fit, "tv", type = "observed")
  expect_within(numbers, exp(c(coef(theoph_fit)[["tv"]], limits)), 2e-3)
  individuals <- coef(theoph_fit, level = "individual")
  expect_equal(individuals$v, exp(coef(theoph_fit)[["tv"]] + ranef(theoph_fit)$eta.v))
  expect_equal(derived(theoph_fit, v = exp(tv), type = "observed")$conf.low, exp(limits[[1]]))
})

test_that("such a fit is saved, updated, resampled and checked like any other", {
  path <- withr::local_tempfile()
  saveRDS(theoph_fit, path)
  expect_same_maximum(update(readRDS(path), control = saem_control(seed = 2)), theoph_fit)
  native <- fit_seeded(pk_model(fixed = c(ka = 1)), theoph)
  held <- update(theoph_fit, fixed = c(tka = 0), control = saem_control(seed = 1))
  expect_same_but_for_scale(held, native, theoph_scales[-1])
  expect_refusal(update(theoph_fit, error = "combined"), "argument", "edit its function")
  resampled <- quietly(bootstrap_fit(theoph_fit, 40, control = saem_control(seed = 1)))
  # Forty replicates give a standard error to about 11%.
  expect_within(sqrt(diag(vcov(resampled)))[1:3], se(theoph_fit)[1:3], 0.45)
  expect_drawn(plot(theoph_fit, type = "vpc"))
  expect_standard_normal(residuals(theoph_fit, type = "npde"))
})

test_that("a design's information takes the values of ini(), on their scales", {
  design <- dosed(c(0.5, 2, 6, 24))
  theirs <- expected_fim(theoph_written, design, n_subjects = 50, control = saem_control(seed = 1))
  model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl, ka = ka), pk_start, "log")
  theta <- c(pk_start, omega2.ka = 0.5, omega2.V = 0.1, omega2.Cl = 0.2, sigma2 = 1)
  ours <- expected_fim(model, design, theta, n_subjects = 50, control = saem_control(seed = 1))
  slopes <- c(1 / pk_start, 1, 1, 1, 0.5)
  wanted <- sqrt(diag(ours$inv_FIM)) * slopes
  expect_within(sqrt(diag(theirs$inv_FIM))[names(theoph_scales)], wanted, 0.04)
})

test_that("a parameter that no endpoint uses is not estimated", {
  idle <- extended(theoph_written, alist(spare <- 1, eta.spare ~ 1), quote(x <- spare + eta.spare))
  expect_message(fit <- fit_written(idle, theoph_records), "spare", class = "latentfim_message")
  expect_same_maximum(fit, theoph_fit)
})
