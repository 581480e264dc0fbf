# Numbers that are written out are those of rxode2 5.0.1 or nlmixr2est 5.0.2.
bare <- written(e <- 1, y ~ add(e))
with_lines <- function(...) extended(bare, quote(k <- 0.2), eval(substitute(alist(...))))
absorbed <- alist(d / dt(gut) <- -gut, d / dt(blood) <- gut - k * blood, y <- blood / 10)
oral <- function(...) extended(bare, quote(k <- 0.2), c(absorbed, eval(substitute(alist(...)))))
records <- function(...) {
  rows <- data.frame(...)
  cbind(rows, EVID = as.double(rows$AMT > 0))[union(names(rows), "EVID")]
}
single <- records(TIME = c(0, 1, 4), AMT = c(100, 0, 0))
pending <- records(
  TIME = c(0, 1, 18, 26, 40),
  AMT = c(100, 0, 50, 0, 0),
  EVID = c(1, 0, 4, 0, 0),
  II = c(12, 0, 0, 0, 0),
  ADDL = c(5, 0, 0, 0, 0)
)
curve_of <- function(f, data) suppressMessages(written_curve(f, data))
expect_curve <- function(f, data, wanted) {
  testthat::expect_equal(curve_of(f, data), wanted, tolerance = 1e-4)
}

test_that("a sample of random models and records gives rxode2's predictions", {
  # bench/rxode2.R makes this file.
  for (case in readRDS(test_path("fixtures", "rxode2.rds"))) {
    model <- as_mixed_model(eval(str2lang(case$code)))
    found <- quietly(simulate(model, seed = 1, data = case$data))[[1]][case$data$EVID == 0]
    expect_equal(found, case$predictions, tolerance = 1e-4, info = case$code)
  }
})

test_that("states are numbered as they first appear, and endpoints after them", {
  expect_curve(oral(cmt(blood)), cbind(single, CMT = c(1, NA, NA)), c(5.6356, 5.3877))
  first <- extended(oral(), before = quote(cmt(blood)))
  expect_curve(first, cbind(single, CMT = c(1, NA, NA)), 10 * exp(-0.2 * c(1, 4)))
  two <- extended(oral(cmt(spare)), after = alist(z <- 2 * y, z ~ add(e)))
  expect_curve(two, cbind(single, CMT = c(1, 3, 4)), c(5.6356, 2 * 5.3877))
})

test_that("additional doses outlast a reset, and have the latest covariates", {
  expect_curve(oral(), pending, c(5.6356, 7.9471, 5.9739))
  solved <- with_lines(cl <- 10 * k * WT, v <- 10, ka <- 1, y <- linCmt())
  changing <- records(
    TIME = c(0, 1, 5, 14),
    AMT = c(100, 0, 0, 0),
    II = c(4, 0, 0, 0),
    ADDL = c(3, 0, 0, 0),
    WT = c(1, 2, 3, 0.5)
  )
  expect_curve(solved, changing, c(5.0407, 6.2853, 9.4021))
})

test_that("every verb treats additional doses as the rows that they stand for", {
  f <- written(
    {
      lcl <- 0.5
      eta ~ 0.1
      iov ~ 0.05 | OCC
      e <- 0.3
    },
    {
      cl <- exp(lcl + eta + iov) * WT
      v <- 10
      linCmt() ~ add(e)
    }
  )
  rows <- records(
    TIME = c(0, 1, 7, 14, 15, 20, 26),
    AMT = c(100, 0, 0, 50, 0, 0, 0),
    EVID = c(1, 0, 0, 4, 0, 0, 0),
    II = c(6, numeric(6)),
    ADDL = c(4, numeric(6)),
    WT = c(1, 1, 1.4, 1.4, 0.8, 0.8, 1),
    OCC = c(1, 1, 1, 2, 2, 2, 2)
  )
  short <- repeated(rows, 12)
  short$DV <- simulate(as_mixed_model(f), seed = 1, data = short)[[1]]
  further <- short[rep(7 * 0:11, each = 4) + c(2, 3, 5, 6), ]
  further[c("TIME", "AMT", "EVID", "DV")] <- list(c(6, 12, 18, 24), 100, 1, NA)
  long <- transform(rbind(short, further), II = 0, ADDL = 0)
  fits <- lapply(list(short, long[order(long$id, long$TIME), ]), fit_written, f = f)
  expect_equal(coef(fits[[1]]), coef(fits[[2]]))
  verbs <- list(
    function(fit) residuals(fit, "cwres"),
    function(fit) stats::na.omit(predict(fit, fit$data))[1:60],
    function(fit) simulate(fit, seed = 1)[[1]]
  )
  for (verb in verbs) {
    expect_equal(unname(verb(fits[[1]])), unname(verb(fits[[2]])))
  }
  expect_identical(nrow(simulate(fits[[1]], seed = 1, format = "data")), nrow(short))
})

test_that("linCmt() takes columns, and refuses to leave out a compartment", {
  solved <- function(...) {
    extended(with_lines(v <- 10, y <- linCmt()), before = eval(substitute(alist(...))))
  }
  expect_curve(solved(param(ka)), cbind(single, ka = 0.5), c(3.5367, 5.2332))
  expect_refusal(as_mixed_model(solved(q <- 1, vp <- 5)), "nlmixr2", "leave out `q` and `vp`")
  mixed <- solved(cl <- 2, k12 <- 1, k21 <- 1)
  expect_refusal(as_mixed_model(mixed), "nlmixr2", "leave out `k12` and `k21`")
})

test_that("covariates, round() and dosing columns have rxode2's meanings", {
  guarded <- with_lines(y <- 5 * k * ifelse(is.na(WT), 1, WT))
  expect_curve(guarded, data.frame(WT = c(70, NA, 80, NA)), c(70, 70, 80, 80))
  expect_curve(guarded, data.frame(WT = c(NA, NA)), c(1, 1))
  expect_curve(with_lines(y <- 5 * k * round(X)), data.frame(X = c(0.5, 2.5, -1.5)), c(1, 3, -2))
  for (column in c("TINF", "ADM", "STATE")) {
    single[[column]] <- c(2, 0, 0)
    expect_warning(
      expect_curve(oral(), single, c(5.6356, 5.3877)),
      class = "latentfim_warning_unused_column"
    )
    single[[column]] <- NULL
  }
  infused <- function(...) written_curve(oral(dur(gut) <- 2), cbind(single, ...))
  expect_equal(infused(DUR = c(-2, 0, 0)), infused(DUR = c(2, 0, 0)))
})

test_that("a name that only `if` assigns is named where it has no value", {
  kept <- oral(if (TIME == 1) b <- blood, y <- b)
  expect_refusal(written_curve(kept, single), "not_finite", "`b` only under `if`")
  expect_warning(
    as_mixed_model(oral(if (TIME == 1) b <- 1, y <- y + is.na(b))),
    class = "latentfim_warning_unassigned"
  )
})

test_that("a form of ini() holds for its own row, and arguments go by position", {
  read <- function(...) {
    as_mixed_model(extended(with_lines(y <- k + a + b), eval(substitute(alist(...)))))$parameters
  }
  table <- read(a ~ sd(2), b ~ c(0.3, 9))
  expect_equal(table$start[match(c("omega2.a", "cov.a.b", "omega2.b"), table$name)], c(4, 0.3, 9))
  expect_refusal(read(a ~ 4, b ~ sd(0.3, 3)), "unsupported", "further row")
  expect_refusal(read(a + b ~ c(sd(2), 0.3, 9)), "unsupported", "only some")
  swapped <- extended(with_lines(y <- k), after = quote(k ~ pow(pow = k, sd = e)))
  expect_refusal(as_mixed_model(swapped), "nlmixr2", "by position")
})

test_that("LIMIT truncates, as in methods M2 and M4", {
  f <- written(
    {
      mu <- 1.6
      e <- 0.8
    },
    {
      y <- mu
      y ~ add(e)
    }
  )
  y <- c(1.1, 1.2, 1.3, 1.5, 1.6, 1.9, 2.1, 2.4, 2.8, 3.4, 1.05, 1.4)
  data <- data.frame(
    ID = 1:12,
    DV = pmax(y, 1.5),
    CENS = +(y < 1.5),
    LIMIT = ifelse(y < 1.5, 1, NA)
  )
  fit <- fit_written(f, data)
  expect_equal(unname(coef(fit)), c(1.750877, 0.7364652), tolerance = 1e-3)
  expect_warning(simulate(fit, seed = 1), class = "latentfim_warning_truncation")
  for (limit in c(0.5, 3.6)) {
    fit <- fit_written(f, data.frame(ID = 1:12, DV = y, LIMIT = limit))
    truncated <- function(theta) {
      inside <- pnorm(limit, theta[[1]], theta[[2]], lower.tail = limit > 3, log.p = TRUE)
      sum(dnorm(y, theta[[1]], theta[[2]], log = TRUE) - inside)
    }
    best <- optim(c(1.6, 0.8), truncated, control = list(fnscale = -1, reltol = 1e-12))
    expect_equal(c(logLik(fit)), best$value, tolerance = 1e-5)
  }
})

test_that("lnorm() keeps the response's scale in the objective, and may lack its own part", {
  f <- written(
    {
      mu <- 1.6
      p <- 0.2
    },
    {
      y <- mu
      y ~ lnorm(NA) + prop(p)
    }
  )
  y <- c(1, 2, 1.5, 1.2, 1.8, 2.2)
  fit <- fit_written(f, data.frame(ID = 1:6, DV = y))
  best <- sum(dlnorm(y, mean(log(y)), sqrt(mean((log(y) - mean(log(y)))^2)), log = TRUE))
  expect_equal(summary(fit)$objective, -2 * best - 6 * log(2 * pi), tolerance = 1e-4)
})

test_that("advice is in nlmixr2's terms", {
  f <- oral()
  body(f)[[3]][[2]][[5]] <- quote(y ~ prop(e))
  data <- records(TIME = c(0, 0, 1, 4), AMT = c(100, 0, 0, 0), DV = c(NA, 0.1, 5, 5))
  expect_refusal(fit_written(f, data), "zero_prediction", "`add[(][)]` with `prop[(][)]`")
  expect_refusal(written_curve(oral(y <- y * WT), single), "missing_column", "`ini[(][)]`")
})

test_that("a column that only ll() reads may be missing on dose rows", {
  f <- extended(oral(), after = quote(ll(event) ~ DV * log(y) - y))
  data <- records(TIME = 0:4, AMT = c(100, 0, 0, 0, 0), DVID = c(1, 1, 1, 1, 2))
  likelihood <- function(on_dose) {
    c(logLik(quietly(fit_written(f, cbind(data, DV = c(on_dose, 5.5, 6.9, 6, 1))))))
  }
  expect_equal(likelihood(NA), likelihood(0))
})

test_that("records that rxode2 reads otherwise give a warning", {
  expect_departure <- function(f, data, cause) {
    expect_warning(written_curve(f, data), class = paste0("latentfim_warning_", cause))
  }
  twice <- function(...) records(TIME = c(0, 4, 4, 6), AMT = c(100, 0, 50, 0), ...)
  expect_departure(oral(), twice(CMT = c(1, NA, 2, NA)), "troughs")
  expect_no_warning(written_curve(oral(), twice()))
  expect_departure(oral(), twice(EVID = c(1, 0, 4, 0)), "ties")
  lagged <- oral(alag(gut) <- WT)
  expect_departure(lagged, cbind(single, WT = c(1, 1, 2)), "delayed_covariates")
  expect_departure(lagged, transform(pending, WT = 20, ADDL = 0), "pending_doses")
  expect_no_warning(written_curve(lagged, transform(pending, WT = 1, ADDL = 0)))
  steady <- transform(pending, EVID = +(AMT > 0), II = AMT / 5, ADDL = 0, SS = c(1, 0, 2, 0, 0))
  expect_departure(oral(blood(0) <- 5), steady, "steady_state")
  expect_departure(oral(blood(0) <- 5), pending[3:5, ], "start")
  expect_departure(oral(y <- y + tad()), cbind(single, DUR = c(2, 0, 0)), "dose_history")
  expect_departure(oral(), cbind(steady, DUR = c(30, 0, 0, 0, 0)), "steady_state")
  late <- oral(alag(gut) <- 1, y <- y + dosenum())
  expect_departure(late, cbind(single, SS = c(1, 0, 0), II = c(12, 0, 0)), "dose_history")
  paused <- data.frame(
    TIME = 0:3,
    AMT = c(100, 0, 0, 0),
    EVID = c(1, 2, 2, 0),
    CMT = c(1, -2, 2, NA)
  )
  expect_departure(oral(blood(0) <- 5), paused, "start")
})

test_that("a model saved with fewer rules for data gets them all", {
  as_saved <- function(model) {
    model$data_rules[c("additional_doses", "unread_items", "limit", "wording")] <- NULL
    model
  }
  for (model in list(as_mixed_model(oral()), pk_model())) {
    expect_identical(check_model(as_saved(model)), model)
  }
  renumbered <- as_mixed_model(oral())
  renumbered$source$code <- c(quote(cmt(blood)), renumbered$source$code)
  expect_warning(check_model(as_saved(renumbered)), class = "latentfim_warning_saved")
})
