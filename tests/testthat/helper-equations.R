# An independent solver for a formula with equations: R itself runs the block, and deSolve
# integrates it from event to event.

# The block as a function of a list of values, which gives all that it assigns and its `value`.
block_function <- function(formula) {
  rename <- function(expr) {
    if (!is.call(expr)) {
      return(expr)
    }
    if (identical(expr[[1]], quote(`<-`)) && is.call(expr[[2]])) {
      expr[[2]] <- as.name(gsub(" ", "", deparse(expr[[2]])))
    }
    as.call(lapply(expr, rename))
  }
  block <- rename(formula[[3]])
  function(values) {
    scope <- list2env(as.list(values))
    scope$value <- eval(block, scope)
    scope
  }
}

# Every dose that the records before `row` give. A steady state is so many `earlier` doses.
given_doses <- function(records, row, part, earlier) {
  each <- function(k) {
    own <- records[k, ]
    periods <- c(if (own$SS > 0) -earlier:-1, 0:own$ADDL)
    times <- own$TIME + own$II * periods
    amount <- own$AMT * part("f", own, 1)
    own$RATE[is.na(own$RATE)] <- 0
    rate <- if (own$RATE == -1) part("rate", own) else own$RATE
    duration <- if (own$RATE == -2) {
      part("dur", own)
    } else if (rate > 0) {
      amount / rate
    } else {
      own$TINF
    }
    start <- times[periods <= 0 | times < records$TIME[[row]]] + part("alag", own, 0)
    data.frame(start = round(start, 10), end = round(start + duration, 10), amount, state = own$CMT)
  }
  do.call(rbind, lapply(which(records$AMT[seq_len(row)] > 0), each))
}

# One subject's predictions. It has no resets, and its columns are constant.
solve_equations <- function(formula, theta, records, breaks = numeric(), earlier = 60) {
  states <- mixed_model(formula, theta)$statements$states
  block <- block_function(formula)
  at <- function(x, time, own = records[1, ]) {
    block(c(as.list(theta), as.list(own), setNames(x, states), list(t = time, TIME = time)))
  }
  assigned <- function(scope, names, default) {
    unlist(mget(names, scope, ifnotfound = default), use.names = FALSE)
  }
  part <- function(name, own, default = NA) {
    assigned(at(seq_along(states), 0, own), paste0(name, "(", states[[own$CMT]], ")"), default)
  }
  doses <- given_doses(records, nrow(records), part, earlier)
  samples <- records$TIME[records$AMT == 0]
  cuts <- sort(unique(c(0, doses$start, doses$end, samples, breaks)))
  x <- assigned(at(seq_along(states), 0), paste0(states, "(0)"), 0)
  into <- function(values) vapply(seq_along(states), function(k) sum(values[doses$state == k]), 0)
  values <- numeric(length(cuts))
  for (k in which(cuts <= max(samples))) {
    x <- x + into(doses$amount * (doses$start == cuts[k] & doses$end == cuts[k]))
    values[[k]] <- at(x, cuts[k])$value
    if (cuts[k] < max(samples)) {
      is_running <- doses$start <= cuts[k] & doses$end > cuts[k]
      flow <- into(ifelse(is_running, doses$amount / (doses$end - doses$start), 0))
      within <- function(t) min(max(t, cuts[k] + 1e-11), cuts[k + 1] - 1e-11)
      change <- function(t, x, parms) {
        list(assigned(at(x, within(t)), paste0("d/dt(", states, ")"), 0) + flow)
      }
      x <- deSolve::lsoda(x, cuts[k + 0:1], change, NULL, 1e-11, 1e-13, maxsteps = 1e5)[2, -1]
    }
  }
  values[match(samples, cuts)]
}

# Doses, with zero in the columns that are not given, and samples.
records_of <- function(samples, ...) {
  doses <- data.frame(...)
  defaults <- list(TIME = 0, AMT = 100, CMT = 1, RATE = 0, TINF = 0, II = 0, ADDL = 0, SS = 0)
  doses <- do.call(data.frame, modifyList(defaults, doses))
  doses$RATE[doses$RATE == 0 & doses$TINF > 0] <- NA
  rows <- rbind(doses, transform(0 * doses[rep(1, length(samples)), ], TIME = samples))
  cbind(id = 1, rows[order(rows$TIME), ], row.names = NULL)
}

# A model whose block is `code`, with the parameters on the log scale.
equations <- function(code, start, ..., transform = "log") {
  mixed_model(eval(call("~", quote(y), substitute(code)), baseenv()), start, transform, ...)
}

expect_solved <- function(model, records, ..., tolerance = 2e-7) {
  testthat::skip_if_not_installed("deSolve")
  wanted <- solve_equations(model$formula, model$start, records, ...)
  error <- abs(model_values(model, records) - wanted) / pmax(abs(wanted), 1e-5 * max(abs(wanted)))
  testthat::expect_lt(max(error), tolerance)
}

# The scores and observed information of a model without random effects, on made-up responses.
derivatives_of <- function(model, records) {
  model <- update(model, random = NULL, fixed = c(sigma2 = 1))
  values <- model_values(model, records)
  records$y <- NA
  is_sample <- records$AMT == 0 & records$SS == 0
  records$y[is_sample] <- values * (1 + 0.3 * sin(seq_along(values)))
  fit <- quietly(mixed_fit_at(model, records, "id", model$start))
  log_likelihood <- function(theta) {
    means <- model_values(model, records, setNames(theta, names(model$start)))
    sum(dnorm(records$y[is_sample], means, log = TRUE))
  }
  list(score = colSums(fit$scores), observed = fit$information$observed, at = log_likelihood)
}

expect_same_derivatives <- function(found, wanted, tolerance) {
  expect_same_information(found$observed, wanted$observed, tolerance)
  testthat::expect_lt(max(abs(found$score / wanted$score - 1)), tolerance)
}

# Richardson's differences of solves that are good to 1e-9 leave about four digits.
expect_differences <- function(model, records, step = 0.02) {
  testthat::skip_if_not_installed("numDeriv")
  found <- derivatives_of(model, records)
  steps <- list(d = step, r = 2)
  wanted <- list(
    score = numDeriv::grad(found$at, model$start, method.args = steps),
    observed = -numDeriv::hessian(found$at, model$start, method.args = steps)
  )
  expect_same_derivatives(found, wanted, 1e-3)
}
